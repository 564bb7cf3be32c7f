"""Writes the journal from a thread of its own, so that nobody waits for the disk unless they ask to."""

import contextlib
import os
import sqlite3
import sys
import threading
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from steadyhand.config.online import Journal
from steadyhand.journal import database
from steadyhand.journal.records import Audit, Kind, Record, Setting, State
from steadyhand.journal.store import Batch, Store

PATIENCE_SECONDS = 10.0
MOST_WAITING = 1000
"""Records, and refusals, that wait for a slow disk. Later ones are lost."""
# On a disk that is nearly full, some writes succeed between the failures.
_GOOD_WRITES_TO_CLEAR = 5


class Writer:
    """Claims and opens the journal. Raises ConfigError for a wrong file, and OSError for one that cannot be had."""

    def __init__(self, path: Path, bounds: Journal) -> None:
        self.path = path = path.resolve()
        self._claim = database.claim(path)
        try:
            self._store = Store(path, bounds)
        except BaseException:
            self._claim.close()
            raise
        self.settings, self.state = self._store.settings, self._store.state
        self._marker = database.beside(path, "resume")
        self.may_resume = self._marker.exists()
        self._marking = ThreadPoolExecutor(1, "steadyhand-resume")
        self._wake = threading.Condition()
        self._batch = Batch()
        self._waiters: list[Future[str]] = []
        self._closing = self._damaged = False
        self._gap: Record | None = None
        self._busy_since: float | None = None
        self._failure = self._marker_failure = ""
        self._good_writes = 0
        self._thread = threading.Thread(target=self._run, name="steadyhand-journal", daemon=True)
        self._thread.start()

    @property
    def alarm(self) -> str:
        """What is wrong, or nothing."""
        since = self._busy_since
        if since is not None and time.monotonic() - since > PATIENCE_SECONDS:
            return "The journal's disk does not answer, so nothing is recorded and changes are refused"
        return self._marker_failure or self._failure

    def checkpoint_due(self) -> bool:
        """True once each time that a checkpoint is wanted."""
        due = self._store.wants_checkpoint
        if due:
            self._store.wants_checkpoint = False
        return due

    def put(
        self,
        records: Iterable[Record] = (),
        *,
        audit: Iterable[Audit] = (),
        settings: Mapping[str, Setting] | None = None,
        state: State | None = None,
    ) -> Future[str]:
        """Queue these for one transaction. The future gives "" once they are durable, or else the cause."""
        done: Future[str] = Future()
        done.set_running_or_notify_cancel()
        with self._wake:
            batch = self._batch
            for record in records:
                if len(batch.records) <= MOST_WAITING:
                    batch.records.append(record if len(batch.records) < MOST_WAITING else _gap_at(record))
            batch.audit += [entry for entry in audit if not entry.refused or len(batch.audit) < MOST_WAITING]
            batch.settings = batch.settings if settings is None else settings
            batch.state = state or batch.state
            if self._closing or len(self._waiters) > 10 * MOST_WAITING:
                done.set_result("it takes no more")
            else:
                self._waiters.append(done)
            self._wake.notify()
        return done

    def allow_resume(self, allowed: bool) -> Future[None]:
        """Control resumes after a restart only if an empty file exists: even a full disk can delete one."""
        return self._marking.submit(self._mark, allowed)

    def close(self) -> None:
        """Write what waits, and give the journal up."""
        self._marking.shutdown()
        with self._wake:
            self._closing = True
            self._wake.notify()
        self._thread.join(PATIENCE_SECONDS)

    def _mark(self, allowed: bool) -> None:
        self._marker_failure = ""
        try:
            if allowed:
                self._marker.touch()
            else:
                self._marker.unlink(missing_ok=True)
            if sys.platform != "win32":
                folder = os.open(self.path.parent, os.O_RDONLY)
                try:
                    os.fsync(folder)
                finally:
                    os.close(folder)
        except OSError as error:
            if not allowed and os.path.exists(self._marker):  # noqa: PTH110 - Path.exists can raise
                self._marker_failure = (
                    f"{self._marker.name} cannot be deleted ({error.strerror}), so a restart might resume control;"
                    " withdraw the permit in the DCS first"
                )

    def _run(self) -> None:
        with contextlib.closing(self._claim), contextlib.closing(self._store):
            while True:
                with self._wake:
                    self._wake.wait_for(lambda: self._waiters or self._closing)
                    batch, waiters, self._batch, self._waiters = self._batch, self._waiters, Batch(), []
                if not waiters:
                    return
                self._busy_since = time.monotonic()
                cause = "it is damaged" if self._damaged else self._write(batch)
                self._busy_since = None
                for waiter in waiters:
                    waiter.set_result(cause)

    def _write(self, batch: Batch) -> str:
        if self._gap:
            batch.records.insert(0, self._gap)
        try:
            self._store.write(batch)
        except Exception as error:  # whatever it is, control must go on and those who wait must hear of it
            self._damaged = isinstance(error, sqlite3.Error) and database.is_damage(error)
            remedy = "stop the daemon and move the file away" if self._damaged else "free space on its disk"
            self._failure = (
                f"The journal cannot be written ({error}), so nothing is recorded and changes are refused; {remedy}"
            )
            self._good_writes = 0
            self._gap = _gap_at(batch.records[0]) if batch.records else None
            with self._wake:  # the next transaction tries again with what must not be lost
                waiting = self._batch
                waiting.settings = batch.settings if waiting.settings is None else waiting.settings
                # Any other entry is of a change that this failure refuses.
                facts = [entry for entry in batch.audit if entry.refused or entry.reason or entry.name == "mode"]
                waiting.audit[:0] = facts[-MOST_WAITING:]
            return str(error) or type(error).__name__
        self._gap = None
        self._good_writes += 1
        if self._good_writes >= _GOOD_WRITES_TO_CLEAR:
            self._failure = ""
        return ""


def _gap_at(record: Record) -> Record:
    return replace(record, kind=Kind.GAP, data={})
