"""The keys that are needed only to go online."""

from typing import Literal

from steadyhand.config.fields import Access, Section, setting

FILE = Access.FILE


class Plant(Section):
    """The link to the DCS or PLC."""

    url: str | None = setting(None, "The server's opc.tcp:// address.", access=FILE)
    security: str | None = setting(None, 'Has no default: "none", or a policy name.', access=FILE)
    heartbeat_node: str | None = setting(None, 'Changed after each completed cycle, or "none".', access=FILE)
    permit_node: str | None = setting(None, "True while the DCS allows control.", access=FILE)
    active_node: str | None = setting(None, "Written true while the controller is in control.", access=FILE)
    alive_node: str | None = setting(None, "A counter that shows that the DCS's data are fresh.", access=FILE)
    alive_cycles: int = setting(
        2, "The data are stale once that counter has stood still for this long.", access=FILE, unit="cycles", ge=1
    )
    warmup_cycles: int = setting(3, "Cycles watched before taking control.", access=FILE, unit="cycles", ge=0)
    link_loss_cycles: int = setting(5, "A longer loss of the link sheds control.", access=FILE, unit="cycles", ge=0)


class Operator(Section):
    """The OPC UA server that operators connect to."""

    url: str = setting("opc.tcp://127.0.0.1:4841", "The address to listen on.", access=FILE)
    anonymous: Literal["none", "view", "operate"] = setting(
        "view", "What a client without a login may do; `operate` needs a loopback address.", access=FILE
    )


class Journal(Section):
    """The record on disk."""

    path: str | None = setting(None, "The SQLite file.", access=FILE)
