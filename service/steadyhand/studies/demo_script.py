"""What happens in an example's demo, read from its `demo.toml`:

[[event]]
cycle = 20                        # applied once this cycle has ended
caption = "h1's setpoint rises."
set = { "cv.h1.setpoint" = 70 }   # settings of the controller, by dotted name
disturb = { inflow3 = 0.1 }       # new values of the plant's disturbances
"""

import tomllib
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field

from steadyhand.studies.examples import DEMO_FILE


class Event(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    cycle: int = Field(ge=1)
    caption: str
    set: dict[str, bool | int | float | str] = {}
    disturb: dict[str, float] = {}


def read_script(folder: Path) -> list[Event]:
    """The events of a built-in example, earliest first. An example without a script just runs."""
    path = folder / DEMO_FILE
    if not path.is_file():
        return []
    events = [Event.model_validate(entry) for entry in tomllib.loads(path.read_text("utf-8"))["event"]]
    return sorted(events, key=lambda event: event.cycle)
