"""Keeps the model in step with the plant, from the MV values read back and never from those requested."""

from collections import deque

import numpy as np

from steadyhand.config.schema import Config
from steadyhand.control.design import Design
from steadyhand.control.screening import Usable
from steadyhand.control.settings import vector
from steadyhand.models.dynamics import compact
from steadyhand.models.linear import Array

MOST_REMEMBERED = 2_000
LAB_SLOPE_FACTOR = 0.3


class Estimator:
    """The state counts from the first readings: v = base + scale·(held inputs), and y = scale·(offset + h·state)."""

    def __init__(self, config: Config, design: Design) -> None:
        self._design, dynamics = design, design.dynamics
        self._f, self._g, self._h = compact(dynamics.f), compact(dynamics.g), compact(dynamics.h)
        self._corrected = np.concatenate([np.arange(design.model.n_states), dynamics.disturbances])
        self._unmeasured = np.array([not cv.measured for cv in config.cv.values()])
        self._lab_factor = vector((cv.integration_factor for cv in config.cv.values()), config.estimator.filter_factor)
        self._input_nominal = vector(v.nominal for v in (*config.mv.values(), *config.dv.values()))
        self.state = np.zeros(dynamics.size)
        self.base = self._input_nominal.copy()
        self.offset = vector(v.nominal for v in config.cv.values()) / design.cv_scale
        self.estimate = self.offset.copy()
        """The CVs, in units of `scale`."""
        self.surprise = np.full(len(config.cv), np.nan)
        """This cycle's prediction errors, likewise; NaN where there was no feedback."""
        self.lab_age = np.zeros(len(config.cv))
        length = int(min(max(2 * design.model.settling, design.grid.samples, 500), MOST_REMEMBERED))
        self.recent: deque[Array] = deque(maxlen=length)
        """One row a sample: the inputs less `base`, the readings that were used, and h·state."""

    @property
    def inputs(self) -> Array:
        """The MVs and DVs as the model has them, in engineering units."""
        return self.base + self.state[self._design.dynamics.newest] * self._design.input_scale

    def update(self, usable: Usable, elapsed: int) -> None:
        """Advance by `elapsed` samples, over which the MVs were as they are read now, and correct."""
        design = self._design
        if usable.rebased:
            self._rebase(usable)
        before = self.inputs
        inputs = np.where(np.isnan(usable.inputs), before, usable.inputs)
        change = (inputs - before) / design.input_scale
        if elapsed > 1 and self.recent:
            change = self._skip(change, elapsed - 1)
        self.state = self._f @ self.state + self._g @ change
        readings = usable.cvs / design.cv_scale
        error = readings - self.offset - self._h @ self.state
        for i in usable.first:
            self.offset[i] += error[i]
            error[i] = 0.0
        self.lab_age += elapsed
        self.surprise = np.where(design.observer.measured, error, np.nan)
        for i, age in usable.results.items():
            self.surprise[i] = self._take_result(i, error[i], age)
        error = usable.blend(error)
        fresh = design.observer.measured & ~np.isnan(error)
        used = np.where(fresh, (self.offset + self._h @ self.state + error) * design.cv_scale, np.nan)
        self._correct(fresh, error)
        if not np.abs(self.state).max() < 1e15:
            self._restart(inputs, readings)
        self._remember(used)

    def _correct(self, fresh: np.ndarray, error: Array) -> None:
        gain = self._design.observer.gain(fresh.tobytes())
        self.state[self._corrected[len(self._corrected) - len(gain) :]] += gain @ np.where(fresh, error, 0.0)

    def _remember(self, readings: Array) -> None:
        shown = self._h @ self.state
        self.estimate = self.offset + shown
        self.recent.append(np.concatenate([self.inputs - self.base, readings, shown]))

    def _skip(self, change: Array, samples: int) -> Array:
        """Run through samples that had no reading. Returns what is left of `change` for the last one."""
        moves = change * (np.arange(len(change)) < self._design.model.n_mv)
        for k in range(min(samples, MOST_REMEMBERED)):
            self.state = self._f @ self.state + self._g @ (moves * (k == 0))
            self._remember(np.full(len(self.offset), np.nan))
        return change - moves

    def _rebase(self, usable: Usable) -> None:
        """Take these inputs to have stood where they are read: their effect is already in the measured CVs."""
        design, at = self._design, usable.rebased
        shift = (usable.inputs - self.inputs)[at]
        self.base[at] += shift
        effect = design.rest_gain[:, at] @ (shift / design.input_scale[at])
        self.offset += effect * ((self._unmeasured | (not self.recent)) & ~design.steady.integrating)

    def _restart(self, inputs: Array, readings: Array) -> None:
        """An unstable model that has run without readings for long has overflowed: take the plant to be at rest."""
        self.base, self.state = inputs, np.zeros(len(self.state))
        self.offset = np.where(np.isnan(readings), np.nan_to_num(self.offset), readings)
        self.recent.clear()

    def _take_result(self, i: int, error: float, age: int) -> float:
        """Correct by an analyser's result less the estimate for the sample at which it was drawn, and return that."""
        if age > 0 and self.recent:
            then = self.recent[-min(age, len(self.recent))][i - len(self.offset)]
            error += (self._h @ self.state)[i] - then
        self.offset[i] += self._lab_factor[i] * error
        levels = self._design.steady.levels[i]
        if levels.any():
            slope = LAB_SLOPE_FACTOR * self._lab_factor[i] * error / max(self.lab_age[i], age)
            self.state[-len(levels) :] += slope * levels / (levels @ levels)
        self.lab_age[i] = 0.0
        return error

    def take_over(self, old: "Estimator") -> None:
        """Continue from an estimator of another design, by living through its recent samples again."""
        design, n_inputs, n_cv = self._design, len(self.base), len(self.offset)
        self.lab_age = old.lab_age
        if not old.recent:
            return
        start = old.recent[0][:n_inputs]
        self.base = old.base + start
        seen = np.zeros(n_cv, dtype=bool)
        for row in old.recent:
            change = (row[:n_inputs] - start) / design.input_scale - self.state[design.dynamics.newest]
            self.state = self._f @ self.state + self._g @ change
            readings = row[n_inputs : n_inputs + n_cv]
            error = readings / design.cv_scale - self.offset - self._h @ self.state
            fresh = design.observer.measured & ~np.isnan(error)
            self.offset += np.where(fresh & ~seen, error, 0.0)
            self._correct(fresh, np.where(seen, error, 0.0))
            seen |= fresh
            self._remember(readings)
        carried = old.estimate * old._design.cv_scale / design.cv_scale
        self.offset += np.where(fresh, 0.0, carried - self.estimate)
        self.estimate = self.offset + self._h @ self.state
