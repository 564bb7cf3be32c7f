"""The sample clock: read, step, write, record, publish."""
