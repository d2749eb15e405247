"""The event study of a roll-out."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ivdl_torch.inference.phrases import labelled
from ivdl_torch.report import style


def plot_event_study(content: dict[str, Any]) -> Figure:
    """The instrument's effects on the treatment and the outcome, by time since adoption."""
    rollout, names = content["fixed_effects"]["rollout"], labelled(content)
    times = pd.DataFrame(rollout["points"])["time"].to_numpy()
    figure, panels = style.panels(2, 3.2)
    effects = {"treatment": "first_stage", "outcome": "reduced_form"}
    for axes, (role, key) in zip(panels, effects.items(), strict=True):
        style.error_bars(axes, times, pd.DataFrame([point[key] for point in rollout["points"]]))
        axes.axvline(-0.5, color=style.GREY, linewidth=1)
        axes.axhline(0, color=style.GREY, linewidth=1)
        axes.locator_params(axis="x", integer=True)
        axes.set(
            xlabel="periods since adoption", ylabel=f"effect on {style.plain(names[role], 24)}"
        )
    return figure
