"""Everything that one cycle hands to the next, and its stored form."""

import io
import json
import zipfile
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from steadyhand.config.errors import ConfigError, Problem
from steadyhand.control.design import Design
from steadyhand.control.estimator import Estimator
from steadyhand.control.exchange import Answer, Plan, Stage
from steadyhand.control.fallback import LastResort
from steadyhand.control.loops import Loop
from steadyhand.control.modes import State
from steadyhand.control.preview import Forecast
from steadyhand.control.screening import Screen, Watch
from steadyhand.control.sensors import Sensor
from steadyhand.control.supervisor import Supervisor
from steadyhand.models.linear import Array

FORMAT = 1
_ESTIMATOR = ("state", "base", "offset", "estimate", "lab_age")


@dataclass(slots=True)
class Memory:
    screen: Screen
    estimator: Estimator
    supervisor: Supervisor
    last_resort: LastResort
    reserve_left: np.ndarray
    """For each MV, the cycles for which it stays called as a reserve."""
    cycle: int = 0
    samples: int = 0
    """Since the first cycle."""
    forecasts: dict[str, Forecast] = field(default_factory=dict)

    def dump(self, design: Design, *, history: bool) -> bytes:
        """A NumPy archive with one JSON member; nothing in it is pickled."""
        last, screen = self.last_resort, self.screen
        notes = {
            "format": FORMAT,
            "counts": [self.cycle, self.samples],
            "forecasts": self.forecasts,
            "supervisor": self.supervisor,
            "last_resort": [last.situation, last.age, last.failures, last.holds, last.good and last.good.needed],
            **{kind: getattr(screen, kind) for kind in ("loops", "cvs", "dvs")},
        }
        recent = self.estimator.recent
        arrays: dict[str, Any] = {name: getattr(self.estimator, name) for name in _ESTIMATOR}
        arrays |= {"recent": list(recent) if history or not recent else [recent[-1]], "signature": _signature(design)}
        if history and last.good and last.good.plan:
            arrays |= {"moves": last.good.plan.moves, "prediction": last.good.plan.prediction}
        buffer = io.BytesIO()
        text = np.frombuffer(json.dumps(notes, default=_fields).encode(), dtype=np.uint8)
        np.savez(buffer, notes=text, reserve_left=self.reserve_left, **arrays)
        return buffer.getvalue()

    def load(self, stored: bytes, design: Design) -> None:
        """Fill a fresh memory, or raise ConfigError."""
        try:
            with np.load(io.BytesIO(stored), allow_pickle=False) as archive:
                arrays = dict(archive)
            notes = json.loads(arrays["notes"].tobytes())
            if notes["format"] > FORMAT:
                raise _unfit("is from a newer version")
            self._check(notes, arrays["signature"], design)
            self._fill(notes, arrays)
        except ConfigError:
            raise
        except (ValueError, KeyError, TypeError, OSError, EOFError, zipfile.BadZipFile) as error:
            raise _unfit("is damaged") from error

    def _check(self, notes: dict[str, Any], signature: Array, design: Design) -> None:
        expected = _signature(design)
        if any(list(notes[kind]) != list(getattr(self.screen, kind)) for kind in ("loops", "cvs", "dvs")):
            raise _unfit("is of other variables")
        if signature.shape != expected.shape or not np.allclose(signature, expected, rtol=1e-7, atol=1e-12):
            raise _unfit("is of another model, estimator or scale")

    def _fill(self, notes: dict[str, Any], arrays: dict[str, Any]) -> None:
        self.cycle, self.samples = notes["counts"]
        self.forecasts = {name: Forecast(**forecast) for name, forecast in notes.get("forecasts", {}).items()}
        self.reserve_left = arrays["reserve_left"]
        self.supervisor = Supervisor(**notes["supervisor"] | {"state": State(notes["supervisor"]["state"])})
        self.screen.loops = {name: Loop(**loop) for name, loop in notes["loops"].items()}
        self.screen.cvs = {name: Watch(**w | {"sensor": Sensor(**w["sensor"])}) for name, w in notes["cvs"].items()}
        self.screen.dvs = {name: Sensor(**sensor) for name, sensor in notes["dvs"].items()}
        for name in _ESTIMATOR:
            setattr(self.estimator, name, arrays[name])
        self.estimator.recent.extend(arrays["recent"])
        *counts, needed = notes["last_resort"]
        good = None
        if "moves" in arrays:
            good = Answer(Stage.LAST_PLAN, None, Plan(arrays["moves"], arrays["prediction"], True), tuple(needed))
        self.last_resort = LastResort(good, *counts)


def _fields(record: Any) -> dict[str, Any]:
    """`dataclasses.asdict` copies deeply, which takes longer than the step itself."""
    return {name: getattr(record, name) for name in record.__slots__}


def _signature(design: Design) -> Array:
    """Numbers that change whenever the meaning of the estimator's state does."""
    dynamics = design.dynamics
    probe = dynamics.f @ np.cos(np.arange(dynamics.size))
    return np.concatenate([[dynamics.size], dynamics.h @ probe, design.input_scale, design.cv_scale])


def _unfit(cause: str) -> ConfigError:
    return ConfigError(Problem("the stored state", cause, "the controller starts afresh instead"))
