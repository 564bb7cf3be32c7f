"""The faults of one variable's nodes. Only their state is here; a server or a simulation acts on it."""

from dataclasses import dataclass


@dataclass
class Device:
    """`slow` is in seconds of the wall clock."""

    slow: float = 0.0
    missing: bool = False
    double: bool = False
