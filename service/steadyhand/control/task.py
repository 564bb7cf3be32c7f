"""What a regulator is asked for, and the weights that decide its matrices."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from steadyhand.control.exchange import Request, Target
from steadyhand.control.outlook import Outlook
from steadyhand.models.linear import Array, Mask


@dataclass(slots=True)
class Task:
    """One attempt at a plan."""

    request: Request
    target: Target
    called: Mask
    """Reserve MVs that may move."""
    kept: Mask
    """The CV limits that must hold exactly; two rows."""
    give: float = 0.0
    """How far those may be passed, to make up for rounding."""
    outlook: Outlook | None = None

    @property
    def final(self) -> Target:
        """The target at the end of the horizon."""
        return self.outlook.final if self.outlook else self.target


class Drive(NamedTuple):
    """All that the unconstrained plan depends on, and it does so linearly. CVs count from their final targets."""

    state: Array
    offset: Array
    estimate: Array
    """From the present target."""
    mv_change: Array
    """From the MVs' values to their targets."""
    content: Array

    @classmethod
    def of(cls, task: Task) -> "Drive":
        request, target = task.request, task.final
        now = request.estimate - task.target.cv
        return cls(request.state, request.offset - target.cv, now, target.mv - request.mv, target.content)


@dataclass(frozen=True)
class Weights:
    """`move` and `target` have one entry for each of the MVs in `moving`."""

    moving: NDArray[np.intp]
    move: Array
    target: Array
    cv: Array
    approach: Array
    """The share of each CV's error that its reference trajectory leaves after one sample."""
