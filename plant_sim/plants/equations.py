"""Plants given by differential equations, and their integration."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from plant_sim.schema import PlantFile, Table

Vector = Sequence[float]


class Equations(Table):
    """dx/dt = f(x, u) and y = g(x, u). The fields of a subclass are its `[model.parameters]`."""

    inputs: ClassVar[tuple[str, ...]]
    outputs: ClassVar[tuple[str, ...]]

    @abstractmethod
    def steady_state(self, u: Vector) -> Vector:
        """The state in which the plant rests under these inputs."""

    @abstractmethod
    def derivative(self, x: Vector, u: Vector) -> Vector:
        """f(x, u)."""

    @abstractmethod
    def measure(self, x: Vector, u: Vector) -> Vector:
        """g(x, u)."""


class NonlinearProcess:
    """Takes one classical Runge-Kutta step a call, on plain lists: for a few states they beat arrays."""

    def __init__(self, equations: Equations, plant: PlantFile) -> None:
        self._equations = equations
        self._input_order = [list(plant.inputs).index(name) for name in equations.inputs]
        self._output_order = [equations.outputs.index(name) for name in plant.cv]
        self._state = equations.steady_state([plant.inputs[name].nominal for name in equations.inputs])

    def advance(self, inputs: Vector, duration: float) -> None:
        f, x, u = self._equations.derivative, self._state, [inputs[i] for i in self._input_order]

        def ahead(slope: Vector, time: float) -> Vector:
            return [value + time * rate for value, rate in zip(x, slope, strict=True)]

        k1 = f(x, u)
        k2 = f(ahead(k1, duration / 2), u)
        k3 = f(ahead(k2, duration / 2), u)
        k4 = f(ahead(k3, duration), u)
        self._state = ahead([a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)], duration / 6)

    def outputs(self, inputs: Vector) -> list[float]:
        values = self._equations.measure(self._state, [inputs[i] for i in self._input_order])
        return [values[i] for i in self._output_order]
