"""The dose-response curve."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ivdl_torch.inference.moments import quantiles
from ivdl_torch.inference.phrases import labelled
from ivdl_torch.report import style

if TYPE_CHECKING:
    from ivdl_torch.estimator import IVDL

BINS = 20


def plot_curve(model: "IVDL") -> Figure:
    """The average curve with its band, beside the mean outcome of those who took each dose."""
    rows, curve = model.fitted_.scored.scores, model.fitted_.curve
    assert curve is not None
    low, high = quantiles(rows, rows["treatment"], [0.001, 0.999])
    (start, end), names = curve.support, labelled(model.summary().to_dict())
    low, high = min(low, start), max(high, end)
    table = curve.table(np.linspace(low, high, 100), 0.05)
    edges = np.unique(quantiles(rows, rows["treatment"], np.arange(1, BINS) / BINS))
    sums = rows[["treatment", "outcome"]].mul(rows["weight"], axis=0).assign(weight=rows["weight"])
    sums = sums.groupby(np.searchsorted(edges, rows["treatment"])).sum()
    naive = pd.DataFrame(sums.div(sums["weight"], axis=0))
    figure, (axes,) = style.panels(1, 3.8)
    axes.fill_between(
        table.index, table["band_lower"], table["band_upper"], color=style.BLUE, alpha=0.15, lw=0
    )
    axes.plot(
        table.index,
        table["value"],
        color=style.BLUE,
        linewidth=2,
        label="if everyone took the dose",
    )
    axes.plot(
        naive["treatment"],
        naive["outcome"],
        "o:",
        color=style.GREY,
        markersize=4,
        label="among those who took it",
    )
    for stretch in ((low, start), (end, high)):
        axes.axvspan(*stretch, color=style.FAINT, zorder=0)
    axes.set(
        xlabel=style.plain(names["treatment"]),
        ylabel=style.plain(names["outcome"], 30),
        xlim=(low, high),
    )
    style.legend(figure, axes)
    return figure
