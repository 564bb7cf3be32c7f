"""Clocks that are not the machine's: each has only what `Clock` asks for."""

from datetime import UTC, datetime, timedelta

import pytest

from steadyhand.daemon.timekeeper import Timekeeper

NOON = datetime(2030, 1, 1, 12, tzinfo=UTC)


class Simulated:
    def __init__(self, seconds_a_sample, samples=1):
        self.time, self._step, self._samples = NOON, timedelta(seconds=seconds_a_sample * samples), samples

    async def tick(self):
        self.time += self._step
        return self._samples

    def seconds_until(self, share):
        return share

    def now(self):
        return self.time


@pytest.mark.parametrize(
    ("seconds_a_sample", "samples", "speed"), [(3600, 1, 1), (3600, 9, 1), (3600, 1, 100), (36, 1, 100), (0, 1, 1)]
)
async def test_simulated_time_is_no_jump(seconds_a_sample, samples, speed):
    clock = Simulated(seconds_a_sample, samples)
    keeper = Timekeeper(clock, 3600 / speed, speed, None)
    for _ in range(5):
        assert (await keeper.tick(), keeper.now(), keeper.alarm) == (samples, clock.time, "")


@pytest.mark.parametrize(("days", "words"), [(40, "40 days ahead"), (-3, "3 days back")])
async def test_the_time_goes_on_by_the_ticks_until_the_clock_is_back(days, words):
    clock = Simulated(60)
    keeper = Timekeeper(clock, 60, 1, None)
    await keeper.tick()
    clock.time += timedelta(days=days)
    for minutes in (2, 3):
        await keeper.tick()
        assert keeper.now() == NOON + timedelta(minutes=minutes)
        assert words in keeper.alarm
    clock.time -= timedelta(days=days)
    await keeper.tick()
    assert (keeper.now(), keeper.alarm) == (NOON + timedelta(minutes=4), "")
