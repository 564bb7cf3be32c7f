"""Holds a journal to a closer match than `steadyhand replay` asks for."""

import pytest

from steadyhand.journal.records import Kind
from steadyhand.studies.replay.follow import Replayed, follow


def replayed_moves(records):
    """The number of moves, each of which must come out as it was recorded."""
    cycles = [found for found in follow(records) if isinstance(found, Replayed)]
    assert len(cycles) == sum(record.kind == Kind.CYCLE for record in records)
    for cycle in cycles:
        assert cycle.result.writes == pytest.approx(cycle.record.data["writes"], abs=1e-9)
    return sum(len(cycle.result.writes) for cycle in cycles)
