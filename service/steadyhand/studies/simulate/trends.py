"""Trends of one or several runs: a panel a variable, with its limits, setpoint and target."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from steadyhand.models.linear import Array
from steadyhand.studies.plots import COLOURS, label, picture
from steadyhand.studies.simulate.record import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_PANELS = 40
_STYLES: dict[str, dict[str, Any]] = {
    "reading": {"linewidth": 0.6, "alpha": 0.3},
    "target": {"linestyle": ":", "linewidth": 1.1, "drawstyle": "steps-post"},
    "setpoint": {"color": "black", "linestyle": "--", "linewidth": 0.9, "drawstyle": "steps-post"},
    "limit": {"color": "#d62728", "linestyle": "-.", "linewidth": 0.9, "drawstyle": "steps-post"},
}


def draw(runs: Mapping[str, Run], path: str | Path, names: Sequence[str] | None = None) -> None:
    """Draw the runs over each other. `names` picks the panels: variables ("h1" or "cv.h1") or any column."""
    from matplotlib.lines import Line2D

    wanted = [_dotted(runs, name) for name in names] if names else list(dict.fromkeys(_default_panels(runs)))
    panels = wanted[:MAX_PANELS]
    columns = 1 if len(panels) <= 3 else 2 if len(panels) <= 14 else 4
    rows = math.ceil(len(panels) / columns)
    colours = {name: COLOURS[i % len(COLOURS)] for i, name in enumerate(runs)}
    with picture(path, max(8.0, 4.8 * columns), 0.9 + 1.7 * rows) as figure:
        drawn: set[str] = set()
        for i, panel in enumerate(panels):
            axes = figure.add_subplot(rows, columns, i + 1)
            drawn |= _draw_panel(axes, panel, [(run, colours[name]) for name, run in runs.items()])
            if i >= len(panels) - columns:
                axes.set_xlabel(f"time ({next(iter(runs.values())).config.time_unit})")
        handles = [Line2D([], [], color=colour) for colour in colours.values()]
        handles += [Line2D([], [], **{"color": "#555555", **_STYLES[key]}) for key in _STYLES if key in drawn]
        texts = [label(name + (" (ended early)" if run.failure else "")) for name, run in runs.items()]
        texts += [key for key in _STYLES if key in drawn]
        title = f"the first {len(panels)} of {len(wanted)} variables" if len(wanted) > len(panels) else None
        across = max(1, int(figure.get_figwidth() * 13 // (max(map(len, texts)) + 7)))
        figure.legend(handles, texts, loc="outside upper center", ncols=across, title=title)


def _default_panels(runs: Mapping[str, Run]) -> Iterator[str]:
    """The controllers' variables, and the disturbances that they do not know of, if those move."""
    for kind in ("cv", "mv", "dv"):
        for run in runs.values():
            yield from (f"{kind}.{name}" for name in getattr(run.config, kind) if kind != "dv" or _has(run, name))
    for run in runs.values():
        for name, dv in run.plant.dv.items():
            if (run.true(name) != dv.nominal).any():
                yield _dotted(runs, name)


def _has(run: Run, variable: str) -> bool:
    return f"plant.{variable}.value" in run.columns


def _dotted(runs: Mapping[str, Run], name: str) -> str:
    for candidate in (name, *(f"{kind}.{name}" for kind in ("cv", "mv", "dv", "plant"))):
        if any(candidate in run.columns or f"{candidate}.value" in run.columns for run in runs.values()):
            return candidate
    raise KeyError(name)


def _curves(run: Run, panel: str) -> Iterator[tuple[str, Array]]:
    """What a run has to show in a panel, by role."""
    kind, _, name = panel.partition(".")
    if panel in run.columns:
        yield "value", run[panel]
    elif kind in ("dv", "plant") and _has(run, name):
        yield "value", run.true(name)
    elif f"{panel}.target" in run.columns:
        yield "value", run.held(name) if kind == "mv" else run.actual(name)
        if kind == "cv":
            yield "setpoint", run[f"{panel}.setpoint"]
            if (np.abs(run[f"{panel}.value"] - run.actual(name)) > 0).any():
                yield "reading", run[f"{panel}.value"]
        yield "target", np.where(run["status.state"] == "off", np.nan, run[f"{panel}.target"])
        yield from (("limit", run[f"{panel}.{side}"]) for side in ("low", "high"))
    elif _has(run, name):
        yield "value", run.true(name)


def _draw_panel(axes: "Axes", panel: str, runs: Sequence[tuple[Run, str]]) -> set[str]:
    """Returns the roles that can be seen in it."""
    kind, _, name = panel.partition(".")
    curves = [(run, colour, *curve) for run, colour in runs for curve in _curves(run, panel)]
    variable = next((found for run, _ in runs if (found := _variable(run, kind, name))), None)
    low, high = _view([(role, values) for _, _, role, values in curves], getattr(variable, "scale", 0.0))
    drawn = set()
    for run, colour, role, values in curves:
        style = _STYLES.get(role, {"drawstyle": "default" if name in run.plant.cv else "steps-post", "zorder": 3})
        if ((values >= low) & (values <= high)).any():
            axes.plot(run.time, values, **{"color": colour, **style})
            drawn.add(role)
    axes.set_ylim(low, high)
    axes.set_xlim(0, max(run.time.max(initial=run.config.sample_time) for run, _ in runs))
    about = f": {variable.description}" if variable and variable.description else ""
    axes.set_title(label((name if kind == "plant" and variable else panel) + about))
    axes.set_ylabel(label(variable.unit, 20) if variable else "")
    return drawn


def _variable(run: Run, kind: str, name: str) -> Any:
    if kind == "plant":
        return {**run.plant.inputs, **run.plant.cv}.get(name)
    return getattr(run.config, kind).get(name) if kind in ("cv", "mv", "dv") else None


def _view(curves: Sequence[tuple[str, Array]], scale: float) -> tuple[float, float]:
    """The range of values and setpoints, widened for limits and targets nearby: a far one would flatten the trend."""
    main = np.concatenate([[], *(values for role, values in curves if role not in ("limit", "target"))])
    main = main[np.isfinite(main)]
    if not len(main):
        return 0.0, 1.0
    low, high = float(main.min()), float(main.max())
    span = max(high - low, scale / 10, 1e-6 * abs(high)) or 1.0
    others = np.concatenate([values for _, values in curves])
    near = others[(others > low - span / 2) & (others < high + span / 2)]
    low, high = float(near.min()), float(near.max())
    margin = max(span - (high - low), 0.0) / 2 + 0.06 * span
    return low - margin, high + margin
