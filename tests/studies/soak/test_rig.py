"""The plant and the faults that a file and a seed give."""

from itertools import islice

import pytest

from plant_sim import examples
from plant_sim.dcs import Dcs
from steadyhand import ConfigError
from steadyhand.studies.soak.faults import episodes
from steadyhand.studies.soak.rig import build_rig

WOOD_BERRY = examples.folder("wood-berry") / "controller.toml"
OFFLINE = "sample_time = 1.0\n[cv.y]\nsetpoint = 0.0\n[model.transfer.y]\nu = { gain = 2.0, lags = [5.0] }\n[mv.u]\n"


def drawn(seed, count=80):
    rig = build_rig(WOOD_BERRY, None, seed)
    return list(islice(episodes(rig, Dcs(rig.plant)), count))


def test_the_same_seed_gives_the_same_faults():
    assert drawn(3) == drawn(3) != drawn(4)


def test_every_fault_tag_of_the_plant_is_used():
    tags = Dcs(build_rig(WOOD_BERRY, None, 0).plant).tags.values()
    offered = {tag.name.partition(".")[2] for tag in tags if tag.description.startswith("Fault")}
    used = {name.partition(".")[2] for faults in drawn(0, 300) for fault in faults for name in fault.tags}
    assert len(offered) > 10
    assert offered <= used


def test_the_plant_beside_the_file_is_used_unless_the_model_is_asked_for():
    def gain(plant):
        return build_rig(WOOD_BERRY, plant, 0).plant.model.transfer["top"]["reflux"].gain

    assert gain(None) == 12.8
    assert 0 < abs(gain("model") / 12.8 - 1) <= 0.2


def test_an_offline_file_is_lent_nodes_but_no_limits(tmp_path):
    (file := tmp_path / "c.toml").write_text(OFFLINE)
    with pytest.raises(ConfigError, match=r"mv\.u\.max_move"):
        build_rig(file, None, 0)
    file.write_text(OFFLINE + "low = -1.0\nhigh = 1.0\nmax_move = 0.1\n")
    assert "mv.u.node" in build_rig(file, None, 0).notes[0]
