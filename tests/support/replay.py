"""Recomputes the cycles of a journal."""

import pytest

from steadyhand.config.loading import parse_config
from steadyhand.control.controller import Controller
from steadyhand.journal.records import Kind


def replayed_moves(records):
    """The number of moves, each of which must come out as it was recorded."""
    moves = 0
    for record in records:
        data = record.data
        if record.kind == Kind.CHECKPOINT:
            controller = Controller(parse_config(data["config"]))
            controller.restore(data["snapshot"])
        elif record.kind == Kind.CHANGE:
            controller.commit(controller.prepare(data["changes"]))
        elif record.kind == Kind.CYCLE:
            readings = data["readings"] | {"setup.background": data["postponed"]}
            result = controller.step(readings, elapsed=data["elapsed"], time=record.time)
            assert result.writes == pytest.approx(data["writes"], abs=1e-9)
            moves += len(result.writes)
    return moves
