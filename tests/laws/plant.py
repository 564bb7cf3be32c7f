"""A linear plant that keeps its own future. It shares no code with the controller's models."""

import numpy as np

AHEAD = 300
"""Samples of the held future that are looked at: five times the slowest lag that is drawn."""
LOAD_LAG = 4.0
"""An unmeasured load reaches a CV through this lag. On a level it is a flow, in units of the strongest MV."""


def step_response(pair, samples):
    """S(0)..S(samples - 1) at sample time 1, by partial fractions."""
    time = np.maximum(np.arange(samples) - pair.get("delay", 0.0), 0.0)
    lags = [lag * (1 + 1e-6 * i) for i, lag in enumerate(pair.get("lags", []))]  # keeps equal lags apart
    ramps = pair.get("integrating", False)
    response = time.copy() if ramps else (time > 0) * 1.0
    for i, lag in enumerate(lags):
        residue = np.prod([1 - lead / lag for lead in pair.get("leads", [])])
        residue /= np.prod([1 - other / lag for j, other in enumerate(lags) if j != i])
        decay = np.exp(-time / lag)
        response -= residue * (lag * (1 - decay) if ramps else decay * (time > 0))
    return pair["gain"] * response


class Plant:
    """The sum of the step responses to all changes so far. Its inputs are the MVs, the DVs, and one load a CV."""

    def __init__(self, case, samples):
        self.mvs, self.dvs, self.cvs = list(case["mv"]), list(case.get("dv", {})), list(case["cv"])
        self.inputs = [*self.mvs, *self.dvs, *self.cvs]
        self.steps = np.zeros((len(self.inputs), samples + AHEAD + 1, len(self.cvs)))
        self.gain = np.zeros((len(self.cvs), len(self.inputs)))
        """Steady gains; for a level, slopes."""
        self.model_gain = self.gain.copy()
        self.level, self.inverse = np.zeros((2, len(self.cvs)), dtype=bool)
        for i, cv in enumerate(self.cvs):
            row = case["model"].get(cv, {})
            self.level[i] = any(pair.get("integrating") for pair in row.values())
            self.inverse[i] = any(min(row.get(mv, {}).get("leads", [0])) < 0 for mv in self.mvs)
            load = {"gain": 1.0, "lags": [LOAD_LAG]}
            if self.level[i]:
                load = {"gain": max(abs(row.get(mv, {"gain": 0})["gain"]) for mv in self.mvs), "integrating": True}
            for name, pair in {**row, cv: load}.items():
                j, error = self.inputs.index(name), case.get("gain_error", {}).get(cv, {}).get(name, 1.0)
                self.steps[j, :, i] = error * step_response(pair, self.steps.shape[1])
                self.gain[i, j], self.model_gain[i, j] = error * pair["gain"], pair["gain"]
        start = case.get("start", {})
        self.values = np.array([float(start.get(name, 50)) for name in (*self.mvs, *self.dvs)])
        self.future = np.tile([float(start.get(cv, 50)) for cv in self.cvs], (self.steps.shape[1], 1))
        self.k = 0

    def push(self, j, size):
        """Act on the CVs as a step of input j does, and leave its reading alone."""
        self.future[self.k :] += size * self.steps[j, : len(self.future) - self.k]

    def put(self, j, value):
        if value != self.values[j]:
            self.push(j, value - self.values[j])
            self.values[j] = value

    def held(self):
        """The CVs from now on, if no input moves again."""
        return self.future[self.k : self.k + AHEAD].copy()
