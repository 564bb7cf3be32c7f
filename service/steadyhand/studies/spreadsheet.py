"""CSV files that a spreadsheet opens as they are meant."""

import csv
import math
import re
from collections.abc import Iterable
from pathlib import Path

_FORMULA_STARTS = ("=", "+", "-", "@")
# Where the list separator is a semicolon, a spreadsheet begins a new cell at each one.
_HIDDEN_FORMULA = re.compile(r';(?=[\s"]*[-=+@])')


def write_csv(path: str | Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Numbers keep every digit, truth values become 1 and 0, and None or NaN leaves the cell empty."""
    # Without the byte order mark, Excel reads the file in the local code page.
    with Path(path).open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(cell, header))
        writer.writerows(map(cell, row) for row in rows)


def cell(value: object) -> object:
    """One value as it is written."""
    if isinstance(value, float):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, str):
        # The apostrophe keeps a spreadsheet from running users' text as a formula.
        value = _HIDDEN_FORMULA.sub(";'", value)
        return f"'{value}" if value.lstrip().startswith(_FORMULA_STARTS) else value
    return int(value) if isinstance(value, bool) else value
