"""Everything that follows from the model and the tuning, computed once."""

from functools import cached_property

import numpy as np

from steadyhand.config.errors import ConfigError, Problem
from steadyhand.config.schema import Config
from steadyhand.control.horizon import lay_grid
from steadyhand.control.observers import design_observer
from steadyhand.control.settings import vector
from steadyhand.control.sizing import choose_forms, solver_problems
from steadyhand.models.assembly import sample_model
from steadyhand.models.dynamics import Dynamics, Rollout
from steadyhand.models.linear import Array
from steadyhand.models.steady import SteadyState


class Design:
    """Raises ConfigError for a model, estimator, horizon or solver that cannot work."""

    def __init__(self, config: Config) -> None:
        self.model = sample_model(config)
        self.steady = SteadyState(self.model)
        self.grid = lay_grid(config, self.model, bool(self.steady.integrating.any()))
        problems: list[Problem] = solver_problems(config)
        try:
            self.forms = choose_forms(config, self.model, self.grid)
        except ConfigError as error:
            problems += error.problems
        try:
            self.observer = design_observer(config, self.model, self.steady)
        except ConfigError as error:
            problems += error.problems
        if problems:
            raise ConfigError(problems)
        self.dynamics = Dynamics(self.model, self.observer.bd, self.observer.cd)
        self.input_scale = vector(v.scale for v in (*config.mv.values(), *config.dv.values()))
        self.mv_scale = self.input_scale[: len(config.mv)]
        self.cv_scale = vector(v.scale for v in config.cv.values())
        inputs, hidden = self.steady.inputs, self.steady.response(self.observer.bd, self.observer.cd)
        self.constants = np.concatenate([self.dynamics.newest, self.dynamics.disturbances])
        """The entries of the state that decide where the plant rests; the next three have a column for each."""
        self.rest_gain = np.hstack([inputs.gain, hidden.gain])
        self.rest_slope = np.hstack([inputs.slope, hidden.slope])
        self.settles = self.model.growth == 1 and not self.steady.integrating.any()
        """Whether the plant comes to rest wherever the MVs are left."""
        self._rest_states = (inputs.states, hidden.states)
        self.free_response = Rollout(self.dynamics.f, self.dynamics.h, self.grid.samples)
        """The CVs over the horizon if no input changes."""

    @cached_property
    def _rest_map(self) -> Array:
        model = self.model
        history = np.zeros((self.dynamics.n_steered - model.n_states, len(self.constants) + self.steady.modes.shape[1]))
        history[:, : model.n_mv] = model.held[: len(history), : model.n_mv].toarray()
        return np.vstack([np.hstack([*self._rest_states, self.steady.modes]), history])

    def resting_state(self, state: Array, mv_change: Array, content: Array) -> Array:
        """The steered states at rest, with the MVs changed by this much and this content in the integrators."""
        constants = np.concatenate([state[self.constants], content])
        constants[: len(mv_change)] += mv_change
        return self._rest_map @ constants
