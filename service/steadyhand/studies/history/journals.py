"""A journal's cycles as a recording."""

import math
from array import array
from pathlib import Path

import numpy as np

from steadyhand.config.errors import ConfigError, Problem
from steadyhand.config.limits import MAX_CSV_CELLS
from steadyhand.config.schema import Config
from steadyhand.journal.reader import Reader
from steadyhand.journal.records import Kind
from steadyhand.studies.history.series import Recording, Series, counted, held_from, measured

_SQLITE = b"SQLite format 3\0"


def is_journal(path: Path) -> bool:
    """A file that cannot be opened is left to the CSV reader, which says why."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(len(_SQLITE)) == _SQLITE
    except (OSError, ValueError):
        return False


def read_journal(path: Path, config: Config) -> Recording:
    names, cells, controlled = list(measured(config)), array("d"), 0
    with Reader(path) as reader:
        known = [name for name in reader.names() if "." not in name]
        for record in reader.records(Kind.CYCLE):
            readings, writes = record.data["readings"], record.data["writes"]
            row = [record.time.timestamp(), *map(readings.get, names), *map(writes.get, config.mv)]
            cells.extend(value if isinstance(value, int | float) else math.nan for value in row)
            controlled += record.data["results"].get("status.state") == "on"
            if len(cells) > MAX_CSV_CELLS:
                cause = f"holds more than the limit of {MAX_CSV_CELLS:,} values"
                remedy = "write the days of the test to a CSV file with steadyhand export"
                raise ConfigError(Problem("the journal", cause, remedy), str(path))
    if not cells:
        raise ConfigError(Problem("the journal", "holds no cycles", "let the daemon run during the test"), str(path))
    time, *columns = np.array(cells).reshape(-1, 1 + len(names) + len(config.mv)).T
    places = np.arange(1, len(time) + 1)
    series = {name: Series(time, values, places) for name, values in zip(names, columns, strict=False)}
    notes = [
        f"{name}: skipped {counted(bad, 'bad reading')}"
        for name, found in series.items()
        if (bad := int(np.isnan(found.values).sum()))
    ]
    for name, written in zip(config.mv, columns[len(names) :], strict=True):
        series[name] = held_from(series[name], written)
    if controlled:
        notes.append(f"the controller was on in {controlled:,} of {counted(len(time), 'cycle')}")
    series = {name: found for name, found in series.items() if name in known}
    others = [name for name in known if name not in series]
    return Recording(str(path), series, True, frozenset({0.0}), controlled > 0, notes, others)
