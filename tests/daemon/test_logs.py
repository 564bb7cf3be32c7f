from structlog.testing import capture_logs

from steadyhand.daemon.logs import ChangeLog

CALM = {
    "status.state": "on",
    "status.stage": "unconstrained",
    "status.reason": "",
    "status.overruns": 0,
    "status.connected": True,
    "mv.steam.status": "ok",
}


def lines(cycles):
    changes = ChangeLog()
    with capture_logs() as captured:
        for cycle, tags in enumerate(cycles, 1):
            changes.note(CALM | tags | {"status.cycle": cycle})
    return [(line["event"], line.get("value", line.get("state")), line["cycle"]) for line in captured]


def test_ordinary_control_logs_only_its_start_and_end():
    busy = {"status.stage": "constrained", "mv.steam.status": "move_limited"}
    assert lines([{}, busy] * 50 + [{"status.state": "off"}]) == [
        ("state changed", "on", 1),
        ("state changed", "off", 101),
    ]


def test_a_chattering_signal_gives_two_lines():
    assert lines([{}, {"mv.steam.status": "local"}] * 50 + [{}] * 30)[1:] == [
        ("condition began", "local", 2),
        ("condition ended", "local", 101),
    ]
