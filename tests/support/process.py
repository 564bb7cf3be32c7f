"""`steadyhand run` as a process of its own."""

import contextlib
import json
import subprocess
import sys

COMMAND = [sys.executable, "-c", "from steadyhand.cli.main import main; main()", "run"]


@contextlib.contextmanager
def service(path):
    """Yields the process, and a function that gives its log so far."""
    log = path.with_suffix(".log")

    def lines(event=None):
        parsed = [json.loads(line) for line in log.read_text().splitlines(keepends=True) if line.endswith("\n")]
        return [line for line in parsed if event in (None, line["event"])]

    with log.open("w") as stream, subprocess.Popen([*COMMAND, path], stderr=stream) as process:
        try:
            yield process, lines
        finally:
            process.kill()
