"""What real servers do within the specification: they are late, forced, stopped, busy and on the wrong clock."""
