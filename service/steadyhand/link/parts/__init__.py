"""Elements of arrays and members of structures: how a server shows them, and where they lie in a value."""
