"""Pictures in one style, drawn without a display. matplotlib is imported only when one is drawn."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".svg", ".pdf")
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7f3c8d", "#8c6d31", "#999933")
"""For curves. Red is left for limits, and black for setpoints."""

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a unit such as $/h is text
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "axes.xmargin": 0,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "agg.path.chunksize": 10_000,
}


@contextmanager
def picture(path: str | Path, width: float, height: float) -> Iterator["Figure"]:
    """A figure of this size in inches, which is saved at the end in the format that the suffix names."""
    import matplotlib
    from matplotlib.figure import Figure
    from PIL import Image

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width, height), dpi=100, layout="constrained")
        yield figure
        if Path(path).suffix.lower() != ".png":
            figure.savefig(path)
            return
        full = io.BytesIO()
        figure.savefig(full, format="png")
    # Line drawings lose nothing to a palette, and shrink to a third.
    Image.open(full).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, "png", optimize=True)


def label(text: str, longest: int = 60) -> str:
    """Users' text on one line of bounded length."""
    line = "".join(letter if letter.isprintable() else " " for letter in text)
    return line if len(line) <= longest else f"{line[: longest - 1]}…"
