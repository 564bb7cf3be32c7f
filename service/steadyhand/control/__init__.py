"""One control cycle, with no I/O and no clock."""
