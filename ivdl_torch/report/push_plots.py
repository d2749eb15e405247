"""How a general instrument moves the treatment, and which steps of a dose it moves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ivdl_torch.inference.estimates import number
from ivdl_torch.inference.phrases import labelled
from ivdl_torch.report import style


def plot_first_stage(content: dict[str, Any]) -> Figure:
    """The treatment, net of the covariates, against each of the instrument's leading columns."""
    figure, panels = style.panels(len(content["first_stage"]), 2.9)
    for axes, (name, stage) in zip(panels, content["first_stage"].items(), strict=True):
        table, name = pd.DataFrame(stage["points"]), content["labels"].get(name, name)
        places = np.arange(len(table))
        style.error_bars(axes, places, table)
        axes.set_xticks(places, [style.plain(text, 12) for text in table["group"]])
        if table["group"].str.len().sum() * len(panels) > 90:
            axes.tick_params(axis="x", labelrotation=90)
        axes.set_xlabel(
            style.plain(name, 30) + ", ranked by its push" * (stage["grouping"] == "rank")
        )
        axes.axhline(0, color=style.GREY, linewidth=1)
        axes.margins(x=0.5 / len(table))
        axes.sharey(panels[0])
    panels[0].autoscale(axis="y")
    panels[0].set_ylabel(f"net {style.plain(labelled(content)['treatment'], 24)}")
    return figure


def plot_dose_weights(content: dict[str, Any]) -> Figure:
    table = pd.DataFrame(content["dose_weights"])
    figure, (axes,) = style.panels(1, 3)
    places = np.arange(len(table)) + 0.5
    axes.bar(places, table["value"].astype(float), 0.9, color=style.FAINT)
    style.error_bars(axes, places, table)
    axes.set_xticks(range(len(table) + 1), map(number, [table["from"][0], *table["to"]]))
    axes.set(xlabel=style.plain(labelled(content)["treatment"]), ylabel="share of the LATE")
    axes.axhline(0, color=style.GREY, linewidth=1)
    style.in_percent(axes.yaxis)
    return figure
