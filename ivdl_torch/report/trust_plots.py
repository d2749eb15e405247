"""Plots that say how far a fit can be trusted."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from ivdl_torch.errors import InputError
from ivdl_torch.inference.estimates import Estimate, rounded
from ivdl_torch.report import style
from ivdl_torch.report.covariates import effect_label, sample

if TYPE_CHECKING:
    from ivdl_torch.estimator import IVDL


def plot_calibration(model: "IVDL") -> Figure:
    """Measured against predicted effects in fifths of the rows, and the TOC curve."""
    calibration, ranking = model.calibration(), model.ranking()
    figure, (fifths, curve) = style.panels(2, 3.5)
    places = calibration.quantiles.index.to_numpy()
    style.error_bars(fifths, places, calibration.quantiles, "measured, with 95% interval")
    predicted = calibration.quantiles["predicted"]
    fifths.plot(places, predicted, color=style.BLUE, linewidth=2, label="predicted")
    fifths.set_xticks(places, ["lowest", "2nd", "3rd", "4th", "highest"])
    fifths.set(xlabel="fifth of the rows, by predicted effect", ylabel=effect_label(model))
    style.title(fifths, "Calibration", f"slope {with_error(calibration.slope)}")

    style.band(curve, ranking.curve.index.to_numpy(), ranking.curve)
    style.in_percent(curve.xaxis)
    curve.set(
        xlabel="top share of the rows, by predicted effect", ylabel="effect above the average"
    )
    areas = f"AUTOC {with_error(ranking.autoc)}, Qini {with_error(ranking.qini)}"
    style.title(curve, "Ranking (TOC)", areas)
    for axes in (fifths, curve):
        axes.axhline(0, color=style.GREY, linewidth=1)
    style.legend(figure, fifths)
    return figure


def with_error(estimate: Estimate) -> str:
    if not np.isfinite(estimate.stderr):
        return "undefined"
    value, stderr = (rounded(each, estimate.stderr) for each in (estimate.value, estimate.stderr))
    return f"{value} ({stderr})"


def plot_overlap(model: "IVDL") -> Figure:
    """The instrument's propensity in each of its arms, and the distribution of compliance."""
    scores, _ = sample(model)
    figure, (overlap, compliance) = style.panels(2, 3.1)
    labels, edges = model.schema_.instrument, np.linspace(-0.01, 1.01, 52)
    verb = "pushes" if model.schema_.instruments else "is"
    for arm, label, colour in ((0, labels.untreated, style.GREY), (1, labels.treated, style.BLUE)):
        heights = style.shares(scores["propensity"][scores["instrument"] == arm].to_numpy(), edges)
        name = f"instrument {verb} {style.plain(str(label), 16)}"
        overlap.stairs(heights, edges, fill=True, color=colour, alpha=0.6, label=name)
    chance = f"chance that the instrument {verb} {style.plain(str(labels.treated), 16)}"
    overlap.set(xlabel=chance, ylabel="share of the arm")
    overlap.legend(frameon=False, fontsize=9, loc="upper center", ncols=2)
    style.title(overlap, "Overlap")

    raw, floored = scores["raw_compliance"].to_numpy(), scores["compliance_floored"].to_numpy(bool)
    edges = style.bin_edges(raw, 40)
    compliance.stairs(style.shares(raw, edges), edges, fill=True, color=style.BLUE)
    if floored.any():
        heights = style.shares(raw[floored], edges) * floored.mean()
        compliance.stairs(heights, edges, fill=True, color=style.ORANGE, label="floored")
        compliance.legend(frameon=False, fontsize=9, loc="upper right")
    compliance.axvline(0, color=style.GREY, linewidth=1)
    moved = "dose" if model.schema_.dose else "share treated"
    compliance.set(xlabel=f"δ, the instrument's effect on the {moved}", ylabel="share of rows")
    style.title(compliance, "Compliance")
    for axes in (overlap, compliance):
        style.in_percent(axes.yaxis)
        axes.margins(y=0.25)
    return figure


def trained_stages(model: "IVDL") -> list[str]:
    return [stage for stage, points in model.history_.items() if points]


def plot_training(model: "IVDL") -> Figure:
    """The held-out loss of each network as it trained."""
    if not (stages := trained_stages(model)):
        raise InputError("This fit trained no network, so it has no training curve.")
    stages = stages[: 6 * len(model.fitted_.parts)]
    figure, panels = style.panels(len(stages), 2.6)
    for axes, stage in zip(panels, stages, strict=True):
        steps, losses = ([at[key] for at in model.history_[stage]] for key in ("step", "loss"))
        axes.plot(steps, losses, "o-", color=style.BLUE, markersize=3)
        axes.set(xlabel="step", ylabel="held-out loss")
        axes.ticklabel_format(useOffset=False)
        style.title(axes, stage.replace("_", " ").capitalize())
    return figure
