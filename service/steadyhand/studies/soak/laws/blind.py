"""Law 3: blind is not free."""

import numpy as np

from steadyhand.models.linear import Array
from steadyhand.studies.soak.laws.frame import FREE, OUTWARD, SIDES, Frame, Sight, Watch

UNSEEN = ("predicted", "dropped")
_LEEWAY, _LASTING = 0.5, 10


def fenced(frame: Frame) -> list[int]:
    """The CVs for which it can be judged. A level's balance may need the MVs at any time, so there must be none."""
    if not frame.plans or (frame.integrating & frame.with_goals()).any():
        return []
    return np.flatnonzero(frame.measured & np.isfinite(frame.limits("cv")).any(axis=0)).tolist()


class KeepsFence(Watch):
    """From the last cycle in which a CV with a limit was seen, until it is seen again.

    It has been pushed if the MVs' targets, the MVs themselves and its true value have all gone past where they stood
    or were heading when it was dropped. A passing kick is no push.
    """

    rule = "blind"

    def __init__(self, frame: Frame, cv: int, last_seen: Sight) -> None:
        super().__init__(frame)
        self._cv, self._dvs, self._dropped_for = cv, last_seen.dv, 0
        self._effect, self._value = np.full(2, -np.inf), np.full(2, -np.inf)
        self._pushed_for = np.zeros(2, dtype=int)
        self._mv_limits = frame.limits("mv")
        self._open = np.isfinite(frame.limits("cv")[:, cv])
        section = frame.config.cv[frame.names["cv"][cv]]
        self._ranks = np.array([section.low_rank, section.high_rank])
        self._widen(last_seen)

    def see(self, sight: Sight) -> None:
        frame, i = self.frame, self._cv
        if not sight.tags:
            return
        status = frame.statuses(sight, "cv")[i]
        if status not in UNSEEN:
            self.over = True
        elif status == "predicted" or not sight.on or not self._unforced(sight):
            self._widen(sight)
        else:
            self._judge(sight)

    def _judge(self, sight: Sight) -> None:
        frame, i = self.frame, self._cv
        self._open &= self._best_at_stake(sight) > self._ranks
        self._dropped_for += 1
        if self._open.any() and self._dropped_for >= _LASTING:
            self.arise()
        leeway = _LEEWAY + np.abs(frame.gain[i]) @ frame.step + np.abs(frame.dv_gain[i]) @ np.abs(sight.dv - self._dvs)
        pushed = self._effects(sight).min(axis=1) - self._effect
        self._pushed_for = np.where(self._open & (pushed > leeway), self._pushed_for + 1, 0)
        real = OUTWARD[:, 0] * sight.cv[i] - self._value > _LEEWAY
        for side in np.flatnonzero(real & (self._pushed_for >= _LASTING)):
            by, now = frame.shown("cv", i, pushed[side]), frame.shown("cv", i, sight.cv[i])
            name, limit = frame.names["cv"][i], SIDES[side]
            self.fail(f"while {name} was dropped, the MVs pushed it {by} towards its {limit} limit; it is at {now}")

    def _effects(self, sight: Sight) -> Array:
        """Of the MVs and of their targets, towards each limit."""
        gain = self.frame.gain[self._cv]
        return OUTWARD * [gain @ sight.mv, gain @ self.frame.result(sight, "mv", "target")]

    def _widen(self, sight: Sight) -> None:
        self._effect = np.fmax(self._effect, np.fmax.reduce(self._effects(sight), axis=1))
        values = [sight.cv[self._cv], self.frame.result(sight, "cv", "target")[self._cv]]
        self._value = np.fmax(self._value, np.fmax.reduce(OUTWARD * values, axis=1))
        self._pushed_for[:] = self._dropped_for = 0

    def _unforced(self, sight: Sight) -> bool:
        """Whether the MVs could simply stay."""
        frame = self.frame
        before, self._mv_limits = self._mv_limits, frame.limits("mv")
        inside = (OUTWARD * (sight.mv - frame.limits("mv", sight)) < 1e-3).all()
        free = all(status in FREE for status in frame.statuses(sight, "mv"))
        return bool(inside and free and frame.knows_model(sight) and np.array_equal(before, self._mv_limits))

    def _best_at_stake(self, sight: Sight) -> float:
        """The best rank among the other CVs' goals that may need the MVs; 0 for a limit that the plan must keep."""
        frame, ranks = self.frame, [np.inf]
        setpoints, statuses = frame.setpoints(), frame.statuses(sight, "cv")
        for i, (name, cv) in enumerate(frame.config.cv.items()):
            if i == self._cv or statuses[i] in ("dropped", "off"):
                continue
            if not np.isnan(setpoints[i]):
                ranks.append(cv.setpoint_rank)
            for side in SIDES:
                held = statuses[i] in (f"at_{side}", "given_up") or sight.tags.get(f"cv.{name}.{side}_binds")
                if held and getattr(cv, side) is not None:
                    ranks.append(getattr(cv, f"{side}_rank") if cv.limit_kind == "soft" else 0)
        return min(ranks)
