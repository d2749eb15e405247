"""What jumps at a cutoff, and how the estimate depends on the bandwidth."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ivdl_torch.inference.estimates import critical_value
from ivdl_torch.inference.phrases import labelled
from ivdl_torch.report import style


def plot_jumps(content: dict[str, Any]) -> Figure:
    """The mean treatment and outcome in bins of the running variable."""
    cutoff, names = content["cutoff"], labelled(content)
    at, bandwidth = cutoff["at"], cutoff["bandwidth"]
    points = pd.DataFrame(cutoff["points"], columns=["running", "treatment", "outcome"])
    roles = [role for role in ("treatment", "outcome") if points[role].notna().any()] or [
        "treatment"
    ]
    figure, panels = style.panels(len(roles), 3.2)
    for axes, role in zip(panels, roles, strict=True):
        axes.plot(points["running"], points[role], "o", color=style.ORANGE, markersize=4)
        axes.axvline(at, color=style.GREY, linewidth=1)
        axes.set_xlim(axes.get_xlim())  # A bandwidth may reach beyond the rows.
        axes.axvspan(at - bandwidth, at + bandwidth, color=style.FAINT, zorder=0)
        axes.set(xlabel=style.plain(names["running"]), ylabel=style.plain(names[role], 30))
    return figure


def plot_bandwidths(content: dict[str, Any]) -> Figure:
    cutoff = content["cutoff"]
    table = pd.DataFrame(cutoff["by_bandwidth"], columns=["bandwidth", "value", "stderr"])
    margin = critical_value(0.05) * table["stderr"]
    figure, (axes,) = style.panels(1, 3)
    table = table.assign(lower=table["value"] - margin, upper=table["value"] + margin)
    style.error_bars(axes, table["bandwidth"].to_numpy(), table)
    axes.axvline(cutoff["bandwidth"], color=style.FAINT, linewidth=14, zorder=0)
    axes.axhline(0, color=style.GREY, linewidth=1)
    axes.set(xlabel="bandwidth", ylabel="effect among compliers")
    return figure
