"""The matrix of step responses, and measured against predicted."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from steadyhand.config.schema import Config
from steadyhand.studies.identify.fitting import CvModel, level
from steadyhand.studies.identify.objective import without
from steadyhand.studies.plots import COLOURS, label, picture

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_DRAWN = 20


def draw_steps(path: Path, config: Config, models: Mapping[str, CvModel]) -> None:
    """A row a CV and a column an input. The band is the response scaled to the ends of its gain's interval."""
    inputs, cvs = [*config.mv, *config.dv][:MOST_DRAWN], list(models)[:MOST_DRAWN]
    with picture(path, max(1.2 + 2.3 * len(inputs), 5.5), 1.1 + 1.6 * len(cvs)) as figure:
        figure.supxlabel(f"time after a step of one unit ({config.time_unit})", fontsize=9)
        for cv, row in zip(cvs, _grid(figure, len(cvs), len(inputs)), strict=True):
            model = models[cv]
            settled = max((term.delay + 5 * sum(term.lags) for term in model.terms.values()), default=0)
            step = np.ones(min(max(math.ceil(settled), 20), 20_000))
            time = np.arange(len(step)) * config.sample_time
            row[0].set_ylabel(label(f"{cv} {config.cv[cv].unit}", 24))
            for name, axes in zip(inputs, row, strict=True):
                if cv == cvs[0]:
                    axes.set_title(label(name, 24), y=1)
                if (term := model.terms.get(name)) is None:
                    axes.set(xticks=[], yticks=[])
                    axes.text(0.5, 0.5, "left out", ha="center", color="grey", transform=axes.transAxes)
                    continue
                response, share = term.response(step), model.margins[name] / abs(term.gain)
                axes.plot(time, response, color=COLOURS[0], linestyle="-" if share < 1 else ":")
                if share < 1:
                    axes.fill_between(time, response * (1 - share), response * (1 + share), alpha=0.2, linewidth=0)
                axes.locator_params(nbins=3)


def draw_fit(path: Path, config: Config, models: Mapping[str, CvModel]) -> None:
    """Each CV against the model that never saw the shaded part. Stretches are laid end to end."""
    cvs = list(models)[:MOST_DRAWN]
    with picture(path, 11, 1.1 + 1.7 * len(cvs)) as figure:
        figure.supxlabel(f"recorded time ({config.time_unit}); the shaded part was held out of this fit", fontsize=9)
        for cv, (axes,) in zip(cvs, _grid(figure, len(cvs), 1), strict=True):
            model, start, times = models[cv], 0, []
            for stretch in model.stretches:
                times.append((start + stretch.known) * config.sample_time)
                start += int(stretch.known[-1]) + 1
                error = without(stretch.values - stretch.predicted(model.trained), level(stretch, model.trained))
                axes.plot(times[-1], stretch.values, color="#999999", linewidth=0.8)
                axes.plot(times[-1], stretch.values - error, color=COLOURS[0])
            axes.axvspan(np.concatenate(times)[model.trained_on], times[-1][-1], color=COLOURS[1], alpha=0.12)
            fit = "" if model.fit is None else f"   fit {model.fit:.0f} %"
            axes.set_title(label(f"{cv} {config.cv[cv].unit}") + fit, y=1)
        figure.legend(axes.lines[:2], ["measured", "predicted"], loc="upper right", ncols=2)


def _grid(figure: "Figure", rows: int, columns: int) -> Any:
    # Fixed margins: the automatic layout of hundreds of axes takes longer than the fit.
    figure.set_layout_engine("none")
    width, height = figure.get_size_inches()
    margins = {"left": 0.9 / width, "right": 1 - 0.2 / width, "bottom": 0.6 / height, "top": 1 - 0.4 / height}
    return figure.subplots(rows, columns, squeeze=False, gridspec_kw={**margins, "wspace": 0.35, "hspace": 0.4})
