"""How a controller file names a value on the plant's server."""

from steadyhand.config.fields import Access, Section, setting


class NodePart(Section):
    """A part of a node's value."""

    id: str = setting(..., "The node's id.", access=Access.FILE)
    index: int | None = setting(None, "One element of an array, counted from 0.", access=Access.FILE, ge=0)
    member: str | None = setting(None, 'A member of a structure, such as "Pid.WorkingSp".', access=Access.FILE)
