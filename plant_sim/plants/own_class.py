"""A user's own plant: a subclass of `Equations` in a Python file."""

import inspect
import itertools
import sys
from functools import lru_cache
from pathlib import Path
from types import ModuleType

from plant_sim.errors import PlantError
from plant_sim.plants.equations import Equations, describe

_numbers = itertools.count()


def load_class(path: str, name: str) -> type[Equations]:
    """Run the file and give its class `name`. Raises `PlantError` with cause and remedy."""
    try:
        source = Path(path).read_bytes()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise PlantError(f"{path} cannot be read ({cause}); check its name and folder") from None
    found = getattr(_run(path, source), name, None)
    if not (isinstance(found, type) and issubclass(found, Equations)):
        raise PlantError(f"{path} has no `class {name}(Equations)`; add it, or correct the name")
    if inspect.isabstract(found):
        raise PlantError(f"{name} lacks {', '.join(sorted(found.__abstractmethods__))}; add each as a method")
    for key in ("inputs", "outputs", "states"):
        names = getattr(found, key, None)
        if not isinstance(names, tuple | list) or not all(isinstance(item, str) for item in names):
            raise PlantError(f'{name}.{key} is not a tuple of names; write {key} = ("a", "b"), or ("a",) for one')
        if len(set(names)) < len(names):
            raise PlantError(f"{name}.{key} repeats a name; list each once")
    return found


@lru_cache(maxsize=16)
def _run(path: str, source: bytes) -> ModuleType:
    module = ModuleType(f"_own_plant_{next(_numbers)}")
    module.__file__ = path
    sys.modules[module.__name__] = module  # where pydantic looks up the class's annotations
    try:
        exec(compile(source, path, "exec"), vars(module))
    except SyntaxError as error:
        raise PlantError(f"{path}, line {error.lineno or 1}: {error.msg}; correct it, and save as UTF-8") from None
    except (Exception, SystemExit) as error:
        raise PlantError(f"{describe(error, path)}; correct the Python file") from None
    return module
