"""From a built-in name or a path to a checked plant file."""

import codecs
import logging
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from plant_sim import checks, examples
from plant_sim.errors import PlantFileError
from plant_sim.schema import PlantFile

MAX_BYTES = 10_000_000

_log = logging.getLogger(__name__)


def load_plant(plant: str | Path) -> PlantFile:
    """Load a built-in plant by its name, a plant file, or the plant.toml of a folder."""
    path = examples.folder(plant) if isinstance(plant, str) and plant in examples.names() else Path(plant)
    try:
        if path.is_dir():
            path /= "plant.toml"
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        remedy = f"give a plant file or one of {', '.join(examples.names())}"
        raise PlantFileError(str(path), [f"cannot be read ({error.strerror}); {remedy}"]) from None
    if len(raw) > MAX_BYTES:
        raise PlantFileError(str(path), [f"larger than {MAX_BYTES // 1_000_000} MB; is this the plant file?"])
    try:
        tables = tomllib.loads(_decode(raw, path).replace("\r\n", "\n").replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        raise PlantFileError(str(path), [f"not valid TOML ({error}); correct the text"]) from None
    return parse_plant(tables, str(path))


def parse_plant(tables: dict[str, Any], source: str = "plant") -> PlantFile:
    """Check the tables of a plant file. `source` starts each line of the error."""
    try:
        plant = PlantFile.model_validate(tables)
    except ValidationError as error:
        raise PlantFileError(source, list(checks.explain(error))) from None
    if problems := list(checks.problems(plant)):
        raise PlantFileError(source, problems)
    return plant


def _decode(raw: bytes, path: Path) -> str:
    """Any of the encodings that Windows Notepad offers."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        _log.warning("%s is not UTF-8 and is read as Windows-1252; if its texts look wrong, save it as UTF-8", path)
        return raw.decode("cp1252")
