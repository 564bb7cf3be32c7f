"""The built-in examples: one folder a plant, holding controller.toml and plant.toml."""

from pathlib import Path

from plant_sim.errors import PlantFileError


def _root() -> Path:
    package = Path(__file__).resolve().parent
    installed = package / "builtin"
    return installed if installed.is_dir() else package.parent / "config"


def names() -> list[str]:
    """The names of the built-in plants, sorted."""
    return sorted(path.parent.name for path in _root().glob("*/plant.toml"))


def folder(name: str) -> Path:
    """The folder of a built-in plant. Any other name raises `PlantFileError`."""
    if name not in names():
        raise PlantFileError(name, [f"no built-in plant has this name; choose one of {', '.join(names())}"])
    return _root() / name
