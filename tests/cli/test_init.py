"""`steadyhand init`."""

import shlex
from pathlib import Path

import pytest

from plant_sim import examples
from steadyhand import ConfigError, load_config
from steadyhand.cli.init import init
from steadyhand.studies.examples import starter_files


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", examples.names())
def test_a_copy_of_each_example_loads_as_the_original_does(name):
    init(name)
    copy, original = Path(name), examples.folder(name)
    assert load_config(copy / "controller.toml").mv == load_config(original / "controller.toml").mv
    assert (copy / "plant.toml").read_bytes() == (original / "plant.toml").read_bytes()
    assert not (copy / "demo.toml").exists()


def test_the_next_commands_name_the_copy_even_with_spaces_in_its_path(capsys):
    folder = Path("my site", "unit 1")
    init("wood-berry", folder)
    commands = [shlex.split(line) for line in capsys.readouterr().out.splitlines() if line.startswith("  ")]
    offline, *live = commands
    assert offline[:3] == ["steadyhand", "simulate", str(folder / "controller.toml")]
    assert Path(offline[3]).parent == folder / "scenarios"
    assert Path(offline[3]).is_file()
    assert live == [
        ["steadyhand-plant", str(folder / "plant.toml")],
        ["steadyhand", "run", str(folder / "controller.toml")],
    ]


def test_one_file_in_the_way_means_that_nothing_is_written():
    Path("plant.toml").write_text("mine")
    with pytest.raises(ConfigError, match=r"plant\.toml already exists"):
        init("four-tank", Path())
    assert list(Path().iterdir()) == [Path("plant.toml")]
    assert Path("plant.toml").read_text() == "mine"


def test_a_file_in_place_of_the_folder_is_named():
    Path("site").write_text("mine")
    with pytest.raises(ConfigError, match="site is not a folder"):
        init("four-tank", Path("site", "tanks"))


@pytest.mark.parametrize(
    ("name", "hint"), [("Four_Tank", "did you mean four-tank"), ("..", "choose from .*wood-berry")]
)
def test_an_unknown_example_gets_the_choices(name, hint):
    with pytest.raises(ConfigError, match=hint):
        init(name)
    assert not list(Path().iterdir())


def test_what_runs_and_editors_leave_in_an_example_is_not_copied():
    wanted = [Path("controller.toml"), Path("scenarios/step.toml"), Path("steps.csv")]
    junk = ["demo.toml", "run.db", "run.db-wal", "plant.toml~", ".#plant.toml", "~$steps.csv", "__pycache__/a.pyc"]
    for path in [*wanted, *map(Path, junk)]:
        path.parent.mkdir(exist_ok=True)
        path.touch()
    assert starter_files(Path()) == wanted
