"""How a setting is declared. Each declaration is one row of the table of dotted names."""

from enum import StrEnum
from typing import Any

from pydantic import BaseModel, ConfigDict, Field


class Access(StrEnum):
    """Who may change a name while the controller runs."""

    OPERATOR = "operator"
    ENGINEER = "engineer"
    FILE = "file"
    RESULT = "result"


class Section(BaseModel):
    """A table of the controller file: immutable, with no unknown keys and no NaN."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)


def setting(
    default: Any,
    help: str,
    *,
    access: Access = Access.ENGINEER,
    unit: str = "",
    rebuild: bool = False,
    **bounds: Any,
) -> Any:
    """Declare a setting; a `default` of `...` makes it required.

    `unit` may hold `{unit}`, the variable's own, and `{time}`, the file's time unit. `rebuild` marks a setting
    whose change needs a fresh set-up; any other changes vectors only. `bounds` are pydantic's `gt`, `le` and so on.
    """
    extra: dict[str, Any] = {"access": access.value, "unit": unit, "rebuild": rebuild}
    return Field(default, description=help, json_schema_extra=extra, **bounds)
