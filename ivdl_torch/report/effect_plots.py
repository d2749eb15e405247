"""The estimated effects: how they are spread, and how they move with each covariate."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ivdl_torch.errors import InputError
from ivdl_torch.inference.estimates import WEAK, as_record
from ivdl_torch.inference.groups import ate_row
from ivdl_torch.inference.moments import SAMPLING
from ivdl_torch.report import style
from ivdl_torch.report.covariates import (
    Covariate,
    effect_label,
    effects_at,
    leading_columns,
    sample,
)

if TYPE_CHECKING:
    from ivdl_torch.estimator import IVDL

# More show finer detail, in smaller panels and with wider intervals.
MOST_PANELS, LEAST_RANGES, MOST_RANGES = 6, 4, 10
GROUP_SCORES = [*SAMPLING, "effect", "effect_score", "uptake_score", "compliance", "allowance"]


def plot_effects(model: "IVDL") -> Figure:
    """The distribution of the estimated effects, above the two averages and their intervals."""
    effect, late = effects_at(model, sample(model)[1]), model.fitted_.part().totals.late()
    figure = style.blank_figure(3.4)
    above, below = map(style.styled, figure.subplots(2, sharex=True, height_ratios=[4, 1]))
    edges = style.bin_edges(effect, 50 if len(effect) > 1000 else 20)
    heights = style.shares(effect, edges)
    above.bar(edges[:-1], heights, 0.9 * np.diff(edges), align="edge", color=style.BLUE)
    style.in_percent(above.yaxis)
    above.set_ylabel("share of rows")
    above.tick_params(bottom=False)
    averages = ({} if model.schema_.arms else {"LATE": late}) | {"ATE": model.ate()}
    table = pd.DataFrame(map(as_record, averages.values()))
    style.level_bars(below, table.assign(strength=late.strength))
    below.set_yticks(range(len(averages)), list(averages))
    below.set(xlabel=effect_label(model), ylim=(-0.7, len(averages) - 0.3))
    below.locator_params(axis="x", nbins=8)
    for axes in (above, below):
        axes.axvline(0, color=style.GREY, linewidth=1)
    return figure


def plot_covariates(model: "IVDL", columns: str | Sequence[str] | None = None) -> Figure:
    """The effect against each of some covariates or controls; by default the six leading ones.

    The band is the 95% interval of the average effect among rows with like values.
    """
    scores, covariates = model.fitted_.scored.scores, model.fitted_.scored.covariates
    columns = leading_columns(model)[:MOST_PANELS] if columns is None else columns
    names = [columns] if isinstance(columns, str) else list(columns)
    if not names:
        raise InputError("columns is empty. Name a covariate or control, or leave it out.")
    # A range needs enough of the instrument's strength for its interval to mean something.
    strength = model.fitted_.part().totals.late().strength
    count = int(np.clip(strength / (10 * WEAK), LEAST_RANGES, MOST_RANGES))
    scores = scores.filter(GROUP_SCORES)
    figure, panels = style.panels(len(names), 2.9)
    for axes, name in zip(panels, names, strict=True):
        draw_covariate(axes, scores, Covariate.of(model, covariates, name), count)
        axes.sharey(panels[0])
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel(effect_label(model))
    panels[0].autoscale(axis="y")
    style.legend(figure, panels[0])
    return figure


def draw_covariate(axes: Axes, scores: pd.DataFrame, covariate: Covariate, count: int) -> None:
    groups = scores.assign(place=covariate.places).groupby(covariate.groups(count))
    records = [
        {"place": rows["place"].median(), "rows": len(rows), **ate_row(rows, 0.05)}
        for group, rows in groups
        if group >= 0
    ]
    table = pd.DataFrame(records)
    if table.empty:  # a streamed fit's sample can miss a column that is nearly all gaps
        return
    places, is_curve = table["place"].to_numpy(), not covariate.levels and len(table) > 2
    measured = "measured, with 95% interval"
    (style.band if is_curve else style.error_bars)(axes, places, table, measured)
    line = {"linewidth": 2} if is_curve else {"linestyle": "", "marker": "_", "ms": 18, "mew": 2}
    axes.plot(places, table["predicted"], color=style.BLUE, label="predicted", **line)
    axes.axhline(0, color=style.GREY, linewidth=1)
    axes.margins(x=0.05 if is_curve else 0.5 / max(len(table) - 1, 1))
    covariate.mark(axes.xaxis)
    if len(covariate.levels) * max(map(len, covariate.levels), default=0) > 30:
        axes.tick_params(axis="x", labelrotation=90)
