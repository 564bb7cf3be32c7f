"""How a number may be written in a cell."""

import re

SIGN = r"[-+−–]?"
GAPS = " \u00a0\u202f\u2009'’"


def _number(decimal: str, group: str) -> str:
    grouped = (
        rf"[1-9][0-9]{{0,2}}(?:[{group}{GAPS}][0-9]{{3}})++|[1-9][0-9]?(?:[{group}][0-9]{{2}})++[{group}][0-9]{{3}}"
    )
    return rf"{SIGN}(?:(?:{grouped}|[0-9]++)(?:[{decimal}][0-9]*+)?|[{decimal}][0-9]++)(?:[eE]{SIGN}[0-9]++)?"


# By decimal mark. The other mark, a space or an apostrophe may set the thousands apart.
NUMBER = {".": re.compile(_number(".", ",")), ",": re.compile(_number(",", "."))}


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())
