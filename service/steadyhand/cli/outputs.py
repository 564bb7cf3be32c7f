"""Files that a command is to write, tried before its work begins."""

import os
from pathlib import Path


def unwritable(path: Path) -> str | None:
    """Why not. An existing file is left as it is."""
    existed = os.path.lexists(path)
    try:
        if not path.is_fifo():  # its reader would take the trial for an empty file
            path.open("ab").close()
    except OSError as error:
        return error.strerror
    if not existed:
        path.unlink()
    return None
