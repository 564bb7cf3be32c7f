"""Law 6: the target is true."""

import re

import numpy as np

from steadyhand.models.linear import Array
from steadyhand.studies.soak.laws.frame import SIDES, Frame, Sight, Watch

WINDOWS = 5
_PROGRESS, _SIGMAS, _STEPS = 0.02, 4, 3


class ComesToTarget(Watch):
    """While nothing changes and no reading has noise. `there_for` counts the cycles with every CV on its target."""

    rule = "target"

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        self._judged = frame.measured & frame.with_goals()
        self._ranged = np.isnan(frame.setpoints())
        self._cv_leeway = 1 + frame.deadband + _SIGMAS * frame.noise + np.abs(frame.gain) @ frame.step
        self._mv_leeway = 1 + _STEPS * frame.step.max() + 100 * frame.grain
        names = "|".join(map(re.escape, frame.names["mv"] + frame.names["cv"]))
        self._named = re.compile(rf"(?<!\w)({names})(?!\w)", re.IGNORECASE)
        self._sights: list[Sight] = []
        self._misses: list[Array] = []
        self._worst: list[Array] = []
        """For each window, every CV's miss and every MV's swing, in units of their leeway."""
        self.there_for = 0

    def see(self, sight: Sight) -> None:
        frame = self.frame
        if not sight.on:
            self.over = True
            return
        miss = np.abs(sight.cv - frame.result(sight, "cv", "target"))
        bound = [any(sight.tags.get(f"cv.{name}.{side}_binds") for side in SIDES) for name in frame.names["cv"]]
        roomy = self._ranged & (frame.integrating | np.logical_not(bound))
        miss = np.where(roomy, np.minimum(miss, frame.off_goals(sight)), miss)
        filling = frame.integrating & [status == "given_up" for status in frame.statuses(sight, "cv")]
        self._misses.append(np.where(self._judged & ~filling, np.nan_to_num(miss), 0.0) / self._cv_leeway)
        self._sights.append(sight)
        self.there_for = self.there_for + 1 if self._misses[-1].max() <= 1 else 0
        if len(self._sights) >= frame.window:
            self._close_window()

    def _close_window(self) -> None:
        frame, sights = self.frame, self._sights
        mvs = np.array([sight.mv for sight in sights])
        fall, rise = (np.maximum.accumulate(mvs) - mvs).max(axis=0), (mvs - np.minimum.accumulate(mvs)).max(axis=0)
        swings = np.minimum(fall, rise)
        self._worst.append(np.concatenate([np.max(self._misses, axis=0), swings / self._mv_leeway]))
        self._sights, self._misses = [], []
        worst = np.array(self._worst[-WINDOWS:])
        if swings.max() > self._mv_leeway:
            self.there_for = 0
        if worst[-1].max() > 1 and any(self._named.search(sight.tags.get("status.alarm", "")) for sight in sights):
            self.arise()
            self.over = True
            return
        stuck = (worst > 1).all(axis=0) & (worst >= (1 - _PROGRESS) * np.maximum.accumulate(worst)).all(axis=0)
        if len(worst) < WINDOWS or not stuck.any():
            return
        i, last, since = int(stuck.argmax()), sights[-1], f"for {WINDOWS * frame.window} cycles, with no alarm"
        if (j := i - len(last.cv)) >= 0:
            self.fail(f"{frame.names['mv'][j]} has swung by {frame.shown('mv', j, swings[j])} {since}")
        else:
            miss = frame.shown("cv", i, worst[-1, i] * self._cv_leeway[i])
            target = frame.shown("cv", i, frame.result(last, "cv", "target")[i])
            self.fail(f"{frame.names['cv'][i]} has missed its target of {target} by up to {miss} {since}")

    def end(self) -> None:
        if self.there_for:
            self.arise()
