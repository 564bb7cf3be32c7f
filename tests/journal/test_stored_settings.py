"""Which stored settings hold at the next start."""

import pytest

from steadyhand.config.changes import apply_changes
from steadyhand.config.loading import load_config
from steadyhand.config.names import value_of
from steadyhand.journal.settings import differences, restore
from tests.support.daemon import controller_file

PAIR = {"gain": 2.0, "lags": [3.0]}


@pytest.mark.parametrize(
    ("changes", "edits", "dropped"),
    [
        ({"cv.y.setpoint": None, "mv.u.high": 0.5, "model.transfer.y.u": PAIR}, {}, {}),
        ({"cv.y.setpoint": 1.0, "mv.u.high": 0.5}, {"cv.y.setpoint": 2.0}, {"cv.y.setpoint": "has changed"}),
        ({"cv.y.setpoint": 1.0}, {"cv.y.entry_high": 0.5}, {"cv.y.setpoint": "out of bounds"}),
        ({"mv.u.high": 0.1, "mv.u.max_move": 0.1}, {"mv.u.low": 0.2}, {"mv.u.high": "out of bounds"}),
        ({"mv.u.entry_high": 3.0, "mv.u.low": 2.0, "mv.u.high": 2.5}, {}, {}),
        ({"mv.u.high": 0.8, "mv.u.entry_high": 0.5}, {}, {}),
        (
            {"mv.u.entry_high": 3.0, "mv.u.low": 2.0, "mv.u.high": 2.5, "mv.u.max_move": 0.05},
            {"mv.u.min_move": 0.1},
            {"mv.u.max_move": "out of bounds"},
        ),
    ],
)
def test_a_stored_value_holds_unless_the_file_changed_it_or_rules_it_out(tmp_path, changes, edits, dropped):
    old, new = (load_config(controller_file(tmp_path, "first-order", "opc.tcp://127.0.0.1:1", e)) for e in ({}, edits))
    running = apply_changes(old, changes)
    config, causes = restore(new, differences(old, running))
    assert causes.keys() == dropped.keys()
    for name in changes:
        assert value_of(config, name) == value_of(new if name in dropped else running, name)
        assert dropped.get(name, "") in causes.get(name, "")
    assert config.mv["u"].entry_high == changes.get("mv.u.entry_high", 1.0)
