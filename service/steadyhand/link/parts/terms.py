"""What must still hold when a setpoint's structure is read afresh, just before it is written."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

from asyncua import ua

from steadyhand.config.schema import Config
from steadyhand.link import values
from steadyhand.link.nodes import PERMIT
from steadyhand.link.parts.place import Place

Term = tuple[Place, Callable[[ua.DataValue], bool]]
Terms = Mapping[Place, Sequence[Term]]
"""For each setpoint that is a member, the values to read along and the test that each must pass."""


def terms_of(config: Config, places: Mapping[str, Place], keys: Iterable[str]) -> Terms:
    """For a write of these keys."""
    terms: dict[Place, list[Term]] = {}
    for key in keys:
        if key.startswith("mv.") and places[key].steps:
            name = key.split(".")[1]
            remote = partial(values.is_remote, modes=config.mv[name].remote_values)
            tests: dict[str, Callable[[ua.DataValue], bool]] = {f"mv.{name}.remote_node": remote, PERMIT: _permits}
            terms[places[key]] = [(places[other], test) for other, test in tests.items() if other in places]
    return terms


def _permits(data: ua.DataValue) -> bool:
    return values.number(data) == 1
