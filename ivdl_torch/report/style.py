"""What all the plots share. Styles are set on each figure, never on matplotlib as a whole."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from ivdl_torch.checks.comparability import FEW_UNITS
from ivdl_torch.inference.estimates import WEAK

# Blue is what the model predicts, and orange what held-out rows measure.
BLUE, ORANGE, GREY, INK, FAINT = "#3b75af", "#d9730d", "#8a939e", "#2b3440", "#e8ecf1"
WIDTH = 9


def blank_figure(height: float) -> Figure:
    return Figure((WIDTH, height), layout=ConstrainedLayoutEngine(wspace=0.05, hspace=0.06))


def panels(count: int, height: float, across: int = 3) -> tuple[Figure, list[Axes]]:
    """A figure of styled panels, in rows of the given height."""
    rows = math.ceil(count / across)
    figure = blank_figure(rows * height)
    columns = math.ceil(count / rows)
    return figure, [styled(figure.add_subplot(rows, columns, at + 1)) for at in range(count)]


def styled(axes: Axes) -> Axes:
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(GREY)
    axes.tick_params(color=GREY, labelcolor=INK, labelsize=9, left=False)
    axes.grid(axis="y", color=FAINT)
    axes.set_axisbelow(True)
    axes.locator_params(nbins=5)
    return axes


def title(axes: Axes, text: str, note: str = "") -> None:
    axes.set_title(text, loc="left", size=10, weight="bold", color=INK, pad=20 if note else 6)
    if note:
        axes.text(0, 1.03, note, transform=axes.transAxes, size=9, color=INK)


def in_percent(axis: Axis) -> None:
    axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")


def legend(figure: Figure, axes: Axes) -> None:
    """One legend above the figure, of what ``axes`` holds."""
    entries = axes.get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper right", ncols=4, frameon=False, fontsize=9)


def shortened(text: str, most: int) -> str:
    """One line of printable text. The middle gives way, since a condition's end matters."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def plain(text: str, most: int = 40) -> str:
    """A user's text in a form that fits, and that matplotlib does not read as a formula."""
    return shortened(text, most).replace("$", r"\$")


def bin_edges(values: np.ndarray, count: int) -> np.ndarray:
    """Equal bins over all but the outermost values. A constant gets a narrow bar of its own."""
    low, high = np.quantile(values.astype(float), [0.002, 0.998])
    size = max(abs(low), abs(high)) or 1
    if high - low < 1e-5 * size:
        return low + size * np.linspace(-0.25, 0.25, (count | 1) + 1)
    return np.linspace(low, high, count + 1)


def shares(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The share of the values in each bin. The end bins take what lies beyond them."""
    counts, _ = np.histogram(values.astype(float).clip(edges[0], edges[-1]), edges)
    return counts / max(len(values), 1)


def is_sound(table: pd.DataFrame) -> pd.Series:
    """Which intervals to show: not an endless one, nor one from few rows or a weak instrument."""
    is_finite = np.isfinite(table[["value", "lower", "upper"]].astype(float)).all(axis=1)
    has_rows = table.get("rows", FEW_UNITS) >= FEW_UNITS
    return is_finite & has_rows & (table.get("strength", WEAK) >= WEAK)


def bounded(table: pd.DataFrame) -> pd.DataFrame:
    return table[["value", "lower", "upper"]].astype(float).where(is_sound(table), axis=0)


def error_bars(axes: Axes, places: np.ndarray, table: pd.DataFrame, label: str = "") -> None:
    estimates = bounded(table)
    axes.vlines(places, estimates["lower"], estimates["upper"], ORANGE, alpha=0.45, linewidth=3)
    axes.plot(places, estimates["value"], "o", color=ORANGE, markersize=5, label=label)


def level_bars(axes: Axes, table: pd.DataFrame) -> None:
    """Estimates with their intervals lying flat, at the heights 0, 1, ..."""
    estimates, places = bounded(table), np.arange(len(table))
    axes.hlines(places, estimates["lower"], estimates["upper"], ORANGE, alpha=0.45, linewidth=3)
    axes.plot(estimates["value"], places, "o", color=ORANGE)


def band(axes: Axes, places: np.ndarray, table: pd.DataFrame, label: str = "") -> None:
    value, lower, upper = bounded(table).to_numpy().T
    axes.fill_between(places, lower, upper, color=ORANGE, alpha=0.15, lw=0)
    axes.plot(places, value, "o", color=ORANGE, markersize=4, label=label)
