import pytest

from steadyhand.link.heartbeat import Heartbeat
from steadyhand.link.values import Type


@pytest.mark.parametrize(
    ("reads", "alarms"),
    [([5, 6, 7, 8], []), ([5, 5, 5, 6, 7], []), ([5, 6, 0, 1], []), ([5, None, 90], []), ([5, 6, 90, 91], [90])],
    ids=["prompt", "shown late", "cleared", "after bad quality", "foreign"],
)
def test_only_a_value_that_we_did_not_write_is_another_writer(reads, alarms):
    heartbeat, found = Heartbeat(), []
    for value in reads:
        found += [value] if heartbeat.observe(value) else []
        heartbeat.next(Type.Int16)
        heartbeat.accepted()
    assert found == alarms


def test_a_new_session_and_a_write_that_lands_late_raise_no_alarm():
    heartbeat = Heartbeat()
    heartbeat.observe(5)
    heartbeat.next(Type.Int16)
    heartbeat.begin_session()
    assert [heartbeat.observe(value) for value in (70, 6, 7)] == [False, False, True]


def test_a_refused_toggle_is_tried_again():
    heartbeat = Heartbeat()
    heartbeat.observe(0)
    assert [heartbeat.next(Type.Boolean), heartbeat.next(Type.Boolean)] == [1, 1]
