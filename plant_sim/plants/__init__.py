"""The processes behind the simulated DCS. A new nonlinear plant is one class, listed in `EQUATIONS`."""

from collections.abc import Sequence
from typing import Protocol

from plant_sim.plants.equations import Equations, NonlinearProcess
from plant_sim.plants.four_tank import FourTank
from plant_sim.schema import PlantFile

EQUATIONS: dict[str, type[Equations]] = {"four_tank": FourTank}


class Process(Protocol):
    """A plant without its instruments. Values are absolute, in the order of `PlantFile.inputs` and `.cv`."""

    def advance(self, inputs: Sequence[float], duration: float) -> None:
        """Let time pass with the inputs held."""

    def outputs(self, inputs: Sequence[float]) -> list[float]:
        """The true outputs now; `inputs` matter only where they feed through directly."""


def build_process(plant: PlantFile) -> Process:
    """The file's process, at rest at its nominal inputs."""
    if plant.model.equations is not None:
        return NonlinearProcess(EQUATIONS[plant.model.equations].model_validate(plant.model.parameters), plant)
    # Importing scipy would delay the start of every other plant.
    from plant_sim.plants.linear import LinearProcess

    return LinearProcess(plant)
