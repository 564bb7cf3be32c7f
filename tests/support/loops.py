"""Controllers from short descriptions, and plants for them that share no code with the controller's models."""

import numpy as np
from scipy import signal

from steadyhand import Controller
from steadyhand.config.loading import parse_config

WOOD_BERRY = {
    "top": {
        "reflux": {"gain": 12.8, "lags": [16.7], "delay": 1.0},
        "steam": {"gain": -18.9, "lags": [21.0], "delay": 3.0},
        "feed": {"gain": 3.8, "lags": [14.9], "delay": 8.1},
    },
    "bottom": {
        "reflux": {"gain": 6.6, "lags": [10.9], "delay": 7.0},
        "steam": {"gain": -19.4, "lags": [14.4], "delay": 3.0},
        "feed": {"gain": 4.9, "lags": [13.2], "delay": 3.4},
    },
}


def lag(gain=1.0, time=5.0, delay=0.0):
    return {"gain": gain, "lags": [time], "delay": delay}


def config_of(transfer=None, *, mv, cv, **rest):
    return parse_config({"sample_time": 1.0, "mode": "on", "mv": mv, "cv": cv, "model": {"transfer": transfer}, **rest})


def controller_of(transfer=None, *, executor=None, **keys):
    return Controller(config_of(transfer, **keys), executor=executor)


def single(pair=None, mv=None, cv=None, **rest):
    """A controller of y by u, and its plant."""
    transfer = {"y": {"u": pair or lag()}}
    return controller_of(transfer, mv={"u": mv or {}}, cv={"y": cv or {}}, **rest), Plant(transfer)


def step_response(pair, samples):
    """S(1)..S(samples) at sample time 1, by scipy in continuous time."""
    num, den = np.array(pair.get("num", [pair.get("gain")])), np.array(pair.get("den", [1.0]))
    for lead in pair.get("leads", []):
        num = np.polymul(num, [lead, 1])
    for time in pair.get("lags", []):
        den = np.polymul(den, [time, 1])
    if pair.get("integrating"):
        den = np.polymul(den, [1, 0])
    times = np.arange(1, samples + 1) - pair.get("delay", 0.0)
    if len(den) == 1:
        return num[0] / den[0] * (times > 0)
    a, b, c, d = signal.tf2ss(num, den)

    def held(span):
        return signal.cont2discrete((a, b, c, d), span)[:2]

    steps, first = np.zeros(samples), int(np.argmax(times > 0))
    (carry, push), state = held(1.0), held(times[first])[1]
    for k in range(first, samples):
        steps[k] = (c @ state + d).item()
        state = carry @ state + push
    return steps


class Plant:
    """A stable or integrating plant, as the sum of the step responses to all changes so far."""

    def __init__(self, transfer, samples=1600, **start):
        self.steps = {(y, u): step_response(p, samples) for y, row in transfer.items() for u, p in row.items()}
        self.inputs = {u: start.get(u, 0.0) for _, u in self.steps}
        self.future = {y: np.full(samples + 1, start.get(y, 0.0)) for y in transfer}
        self.k = 0

    def read(self):
        return {**self.inputs, **{y: float(future[self.k]) for y, future in self.future.items()}}

    def put(self, **values):
        for (y, u), steps in self.steps.items():
            if u in values:
                self.future[y][self.k + 1 :] += (values[u] - self.inputs[u]) * steps[: len(steps) - self.k]
        self.inputs.update(values)

    def advance(self, writes):
        self.put(**writes)
        self.k += 1


class StatePlant:
    """x⁺ = a·x + b·(u + push), y = x: one state, which may be unstable."""

    def __init__(self, a, b=1.0, x=0.0):
        self.a, self.b, self.x, self.u, self.push = a, b, x, 0.0, 0.0

    def model(self):
        form = {"inputs": ["u"], "outputs": ["y"], "a": [[self.a]], "b": [[self.b]], "c": [[1.0]], "discrete": True}
        return {"state_space": form}

    def read(self):
        return {"u": self.u, "y": self.x}

    def advance(self, writes):
        self.u = writes.get("u", self.u)
        self.x = self.a * self.x + self.b * (self.u + self.push)


def run(controller, plant, cycles, **facts):
    """Close the loop; `facts` are laid over the readings. Returns each cycle's result."""
    results = []
    for _ in range(cycles):
        results.append(controller.step({**plant.read(), **facts}))
        plant.advance(results[-1].writes)
    return results


def trend(results, name):
    return np.array([result.tags[name] for result in results])


def written(results, name):
    return np.array([result.writes[name] for result in results if name in result.writes])
