"""What the stirred tanks with an exothermic first-order reaction have in common."""

import math

from plant_sim.plants.equations import Vector


def resting_point(
    *, feed: float, damkohler: float, activation: float, unreacted: float, rise: float, ignited: bool
) -> Vector:
    """Concentration and temperature at which T = unreacted + rise·X and X/(1 − X) = damkohler·exp(−activation/T).

    There may be three. Substitution climbs from X = 0 to the coldest, and falls from X = 1 to the hottest.
    """
    conversion = float(ignited)
    for _ in range(100_000):
        ratio = damkohler * math.exp(-activation / (unreacted + rise * conversion))
        previous, conversion = conversion, ratio / (1 + ratio)
        if abs(conversion - previous) < 1e-15:
            break
    return [feed * (1 - conversion), unreacted + rise * conversion]
