"""The quadratic weights in force, which decide the regulator's matrices."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from steadyhand.models.linear import Array

LEAST_MOVE_WEIGHT = 1e-9
"""Keeps the answer unique where the user's weights do not."""


@dataclass(frozen=True)
class Weights:
    """`move` and `target` have one entry for each of the MVs in `moving`."""

    moving: NDArray[np.intp]
    move: Array
    target: Array
    cv: Array
