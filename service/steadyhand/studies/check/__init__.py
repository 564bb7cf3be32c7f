"""The review of a controller file, on its own and against the plant's server."""
