"""The compliers' survival curves."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ivdl_torch.report import style


def plot_survival(content: dict[str, Any]) -> Figure:
    points, name = content["incomplete"]["curves"], content["columns"]["outcome"]
    times = [0, *(point["time"] for point in points)]
    figure, (axes,) = style.panels(1, 3.4)
    for key, colour in {"treated": style.BLUE, "untreated": style.ORANGE}.items():
        start = dict.fromkeys(("value", "lower", "upper"), 1.0)
        table = style.bounded(pd.DataFrame([start, *(point[key] for point in points)])).clip(0, 1)
        axes.fill_between(times, table["lower"], table["upper"], color=colour, alpha=0.15, lw=0)
        axes.plot(times, table["value"], "o-", color=colour, markersize=3, label=key)
    axes.set(xlabel=style.plain(content["labels"].get(name, name)), ylabel="without the event")
    style.in_percent(axes.yaxis)
    style.legend(figure, axes)
    return figure
