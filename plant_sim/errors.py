"""What can go wrong with a simulated plant."""

import enum


class PlantError(Exception):
    """The base of this package's errors. Its text is written for the user."""


class PlantFileError(PlantError):
    """A plant file that cannot be used, with everything that is wrong with it."""

    def __init__(self, source: str, problems: list[str]) -> None:
        super().__init__("\n".join(f"{source}: {problem}" for problem in problems))
        self.problems = problems


class DivergedError(PlantError):
    """The simulation has left the range in which its numbers mean anything."""


class Breakdown(Exception):
    """A process cannot go on. The DCS, which knows the time, turns it into a `DivergedError`."""


class Refusal(enum.Enum):
    """Why a tag did not take a value."""

    UNKNOWN = "there is no such tag"
    READ_ONLY = "the tag is read-only"
    WRONG_TYPE = "the value has the wrong type"
    OUT_OF_RANGE = "the value is out of range"
    FAULT = "writes are being refused"


class TagError(PlantError):
    """A refused read or write. Nothing has changed."""

    def __init__(self, name: str, refusal: Refusal) -> None:
        super().__init__(f"{name}: {refusal.value}")
        self.refusal = refusal


class OptionError(PlantError):
    """An option of the command, or a file that it names, is wrong."""
