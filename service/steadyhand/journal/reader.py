"""Reads a journal, also while a daemon writes it."""

import sqlite3
import struct
import zlib
from collections.abc import Iterator
from datetime import datetime
from heapq import merge
from itertools import islice
from pathlib import Path
from typing import Any

from steadyhand.config.names import MULTIPLIER
from steadyhand.journal import codec, database
from steadyhand.journal.records import Audit, Kind, Record

# One long read would keep the writer's log from being reused, so rows are fetched a few at a time.
_PAGE = 100
_FOREVER = 2**63 - 1


class Reader:
    """Use it in a `with` block. Raises ConfigError for a damaged or newer file. Time ranges include both ends."""

    def __init__(self, path: str | Path) -> None:
        self._path = Path(path)
        self._db = database.open_to_read(self._path)
        self._names: dict[int, str] = {}

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    def records(
        self,
        kind: Kind | None = None,
        start: datetime | None = None,
        end: datetime | None = None,
        *,
        newest_first: bool = False,
    ) -> Iterator[Record]:
        """In the order in which things happened, whatever the clock did. Pruning that overtakes it shows as a gap."""
        where, values = ("kind = ?", [str(kind)]) if kind else ("1", [])
        everything = not (kind or start or end or newest_first)
        return self._decoded(self._rows("records", where, values, start, end, newest_first), mark_gaps=everything)

    def find_cycle(self, which: int | datetime) -> list[int]:
        """The places of the cycles with this number, oldest first, or the place of the one nearest to this time."""
        if isinstance(which, int):
            return self._column("SELECT id FROM records WHERE kind = 'cycle' AND cycle = ? ORDER BY id", which)
        query = "SELECT id FROM records WHERE kind = 'cycle' ORDER BY abs(time - ?) LIMIT 1"
        return self._column(query, codec.microseconds(which))

    def since_checkpoint(self, place: int) -> Iterator[Record]:
        """From the last checkpoint before a place that `find_cycle` gave, up to that cycle."""
        (first,) = self._column("SELECT max(id) FROM records WHERE kind = 'checkpoint' AND id < ?", place)
        rows = self._rows("records", "id BETWEEN ? AND ?", [first or place, place], None, None, False)
        return self._decoded(rows, mark_gaps=True)

    def names(self) -> list[str]:
        """Of the readings, writes and results of any cycle so far, in the order of their first use."""
        return self._column("SELECT name FROM names ORDER BY id")

    def audit(self, start: datetime | None = None, end: datetime | None = None) -> Iterator[Audit]:
        """The audit trail, oldest first."""
        for _, time, user, name, old, new, refused, reason in self._rows("audit", "1", [], start, end, False):
            yield Audit(codec.moment(time), user, name, codec.loads(old), codec.loads(new), bool(refused), reason)

    def result_history(
        self, name: str, start: datetime | None, end: datetime | None, limit: int, newest_first: bool
    ) -> list[tuple[datetime, object]]:
        """A result's value in up to `limit` cycles, in the order of their times."""
        if not self._db.execute("SELECT 1 FROM names WHERE name = ?", [name]).fetchone():
            return []
        rows = self._by_time("records", "kind = 'cycle'", [], start, end, limit, newest_first)
        return [(cycle.time, cycle.data["results"].get(name)) for cycle in self._decoded(rows, mark_gaps=False)]

    def setting_history(
        self, name: str, start: datetime | None, end: datetime | None, limit: int, newest_first: bool
    ) -> list[tuple[datetime, object]]:
        """Up to `limit` values that a setting was changed to, in the order of their times.

        A range of time also has the value at each start and where the records begin, so an unchanged setting has one.
        """
        keys = name.split(".")
        # A model's pair is audited as one table.
        tables = [".".join(keys[:count]) for count in range(1, len(keys) + 1)]
        where = f"name IN ({', '.join('?' * len(tables))}) AND NOT refused"

        def changes() -> Iterator[tuple[datetime, object]]:
            for _, time, _, table, old, new, *_ in self._by_time("audit", where, tables, start, end, -1, newest_first):
                inner = keys[table.count(".") + 1 :]
                before, after = (_setting(name, codec.loads(text), inner) for text in (old, new))
                if not inner or before != after:
                    yield codec.moment(time), after

        def beginnings() -> Iterator[tuple[datetime, object]]:
            oldest = self._column("SELECT min(id) FROM records WHERE kind IN ('start', 'checkpoint')")
            where = "kind IN ('start', 'checkpoint') AND (kind = 'start' OR id = ?)"
            rows = self._by_time("records", where, oldest, start, end, limit, newest_first)
            for record in self._decoded(rows, mark_gaps=False):
                yield record.time, _setting(name, record.data["config"], keys)

        sources = [beginnings(), changes()] if start or end else [changes()]
        both = merge(*(sources[::-1] if newest_first else sources), key=lambda row: row[0], reverse=newest_first)
        return list(islice(both, limit))

    def _by_time(
        self,
        table: str,
        where: str,
        values: list[Any],
        start: datetime | None,
        end: datetime | None,
        limit: int,
        backwards: bool,
    ) -> Iterator[Any]:
        """Unlike `_rows`, in order even where the clock was set back. A limit of -1 is none."""
        order = "DESC" if backwards else "ASC"
        query = (
            f"SELECT id FROM {table} WHERE {where} AND time BETWEEN ? AND ? ORDER BY time {order}, id {order} LIMIT ?"
        )
        for place in self._column(query, *values, *_span(start, end), limit):
            try:
                yield from self._db.execute(f"SELECT * FROM {table} WHERE id = ?", [place]).fetchall()
            except sqlite3.Error as error:
                raise database.damaged(self._path, error) from None

    def _column(self, query: str, *values: object) -> list[Any]:
        try:
            return [value for (value,) in self._db.execute(query, values)]
        except sqlite3.Error as error:
            raise database.damaged(self._path, error) from None

    def _decoded(self, rows: Iterator[Any], *, mark_gaps: bool) -> Iterator[Record]:
        last = None
        for number, time, cycle, kind, body in rows:
            if mark_gaps and last is not None and number != last + 1:
                yield Record(Kind.GAP, codec.moment(time), cycle, {})
            last = number
            try:
                data = self._cycle(body) if kind == Kind.CYCLE else codec.unpack(body)
            except (zlib.error, struct.error, sqlite3.Error, ValueError, KeyError, TypeError) as error:
                raise database.damaged(self._path, f"record {number} cannot be read") from error
            yield Record(kind, codec.moment(time), cycle, data)

    def _cycle(self, body: bytes) -> dict[str, Any]:
        try:
            return codec.unpack_cycle(body, self._names)
        except KeyError:
            self._names = dict(self._db.execute("SELECT id, name FROM names"))
            return codec.unpack_cycle(body, self._names)

    def _rows(
        self, table: str, where: str, values: list[Any], start: datetime | None, end: datetime | None, backwards: bool
    ) -> Iterator[Any]:
        span = _span(start, end)
        where += " AND time BETWEEN ? AND ?"
        try:
            low, high = self._db.execute(
                f"SELECT min(id), max(id) FROM {table} WHERE {where}", values + span
            ).fetchone()
            order = "DESC" if backwards else "ASC"
            query = (
                f"SELECT * FROM {table} NOT INDEXED WHERE {where} AND id BETWEEN ? AND ? ORDER BY id {order} LIMIT ?"
            )
            while rows := self._db.execute(query, [*values, *span, low, high, _PAGE]).fetchall():
                yield from rows
                low, high = (low, rows[-1][0] - 1) if backwards else (rows[-1][0] + 1, high)
        except sqlite3.Error as error:
            raise database.damaged(self._path, error) from None


def _span(start: datetime | None, end: datetime | None) -> list[int]:
    return [codec.microseconds(start) if start else -_FOREVER, codec.microseconds(end) if end else _FOREVER]


def _setting(name: str, value: Any, keys: list[str]) -> object:
    """The setting `name`, which lies at `keys` within a stored table."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return MULTIPLIER.default if value is None and name.startswith("gain_multiplier.") else value
