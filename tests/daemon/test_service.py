"""One daemon and one plant for the whole file; each test begins in control."""

import asyncio

import pytest
import pytest_asyncio

from steadyhand.config.errors import ConfigError
from tests.support.daemon import Relay, Rig, controller_file, tags_of
from tests.support.plant import running_plant

pytestmark = pytest.mark.asyncio(loop_scope="module")

SPEED = 150


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def site(tmp_path_factory):
    with running_plant("four-tank", speed=SPEED) as url:
        async with Relay(url) as relay, tags_of(url) as plant:
            changes = {"plant.link_loss_cycles": 3, "horizon.prediction": 60, "horizon.control": 5}
            path = controller_file(tmp_path_factory.mktemp("site"), "four-tank", relay.url, changes)
            async with Rig(path, SPEED) as rig:
                rig.plant, rig.relay = plant, relay
                yield rig
            assert await plant.get("MPC.Active") is False


@pytest_asyncio.fixture(loop_scope="module")
async def rig(site):
    await site.until(lambda tags: tags["status.connected"], cycles=5)
    # Always a new setpoint, so that there is something to write.
    await site.set({"mode": "on", "cv.h1.setpoint": 31.0 if site.history[-1]["cv.h1.value"] > 33 else 35.0})
    await site.state("on")
    return site


async def writes(rig):
    return [await rig.plant.get(name) for name in ("F1.Writes", "F2.Writes")]


@pytest.mark.parametrize("mode", ["off", "advise"])
async def test_nothing_but_the_heartbeat_is_written_once_leaving_on_is_acknowledged(rig, mode):
    assert await rig.plant.get("MPC.Active") is True
    await rig.set({"mode": mode})
    before, beat = await writes(rig), await rig.plant.get("MPC.Heartbeat")
    assert await rig.plant.get("MPC.Active") is False
    assert (await rig.cycles(5))["status.state"] == mode
    assert await writes(rig) == before
    assert await rig.plant.get("MPC.Heartbeat") > beat


async def test_a_loop_in_local_is_not_written_while_the_other_is(rig):
    await rig.plant.set("F1.Remote", False)
    await rig.until(lambda tags: tags["mv.F1.status"] == "local")
    before = await writes(rig)
    await rig.cycles(5)
    after = await writes(rig)
    await rig.plant.set("F1.Remote", True)
    assert after[0] == before[0]
    assert after[1] > before[1]


async def test_without_the_permit_it_sheds_and_refuses_on_with_the_reason(rig):
    await rig.plant.set("MPC.Permit", False)
    await rig.state("off")
    with pytest.raises(ConfigError, match="permit"):
        await rig.set({"mode": "on"})
    await rig.plant.set("MPC.Permit", True)
    assert (await rig.cycles(5))["status.state"] == "off"
    assert await rig.plant.get("MPC.Active") is False


@pytest.mark.parametrize("refused", [{"mv.F1.high": 451.0}, {"mv.F1.max_move": None}, {"cv.h9.low": 1.0}])
async def test_a_refused_batch_changes_nothing(rig, refused):
    before = rig.daemon.controller.config
    with pytest.raises(ConfigError, match=next(iter(refused))):
        await rig.set({"cv.h2.setpoint": 26.0, **refused})
    assert rig.daemon.controller.config == before


async def test_a_change_is_published_by_the_time_it_is_acknowledged(rig):
    async with tags_of(rig.daemon.operator_url, "urn:steadyhand:four-tank") as panel:
        await rig.set({"mode": "off", "cv.h2.setpoint": 27.0})
        assert [await panel.get(name) for name in ("mode", "status.state", "cv.h2.setpoint")] == ["off", "off", 27.0]


async def test_cycles_go_on_while_a_tuning_is_prepared_and_a_shed_meanwhile_stands(rig):
    before = len(rig.history)
    retuning = asyncio.create_task(rig.set({"mv.F1.move_weight": 2.0}))
    await rig.plant.set("MPC.Permit", False)
    await rig.state("off")
    await rig.plant.set("MPC.Permit", True)
    await retuning
    assert len(rig.history) > before + 2
    config = rig.daemon.controller.config
    assert (config.mode, config.mv["F1"].move_weight) == ("off", 2.0)


async def test_a_cycle_that_is_too_late_writes_neither_move_nor_heartbeat(rig, monkeypatch):
    on_time = rig.clock.seconds_until
    monkeypatch.setattr(rig.clock, "seconds_until", lambda share: -1.0 if share >= 1 else on_time(share))
    await rig.cycles(1)
    before = await writes(rig), await rig.plant.get("MPC.Heartbeat")
    await rig.cycles(2)
    assert (await writes(rig), await rig.plant.get("MPC.Heartbeat")) == before


async def test_a_silent_link_sheds_and_after_the_new_session_nothing_old_is_written(rig):
    sessions = rig.relay.connections
    rig.relay.silent, rig.clock.slack = True, 0.0
    await rig.until(lambda tags: not tags["status.connected"], cycles=30)
    assert rig.history[-1]["status.state"] == "off"
    before = await writes(rig)
    rig.relay.silent, rig.clock.slack = False, 10.0
    rig.relay.cut()
    tags = await rig.until(lambda tags: tags["status.connected"], cycles=5)
    assert rig.relay.connections > sessions
    assert (tags["status.state"], await rig.plant.get("MPC.Active"), await writes(rig)) == ("off", False, before)
