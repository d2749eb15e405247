"""The paper's subgroup analysis: a tree, and a scatter over the covariates that it splits on."""

import textwrap
import warnings
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ivdl_torch.errors import InputError
from ivdl_torch.inference.estimates import percent
from ivdl_torch.policy.trees import Tree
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

SCATTER_ROWS = 3000  # More would hide one another.


def plot_subgroups(model: "IVDL", tree: Tree | None = None) -> Figure:
    """A tree, by default ``model.subgroup_tree()``, with each leaf's histogram and interval."""
    tree = tree or model.subgroup_tree()
    _, covariates = sample(model)
    effect, leaf, leaves = effects_at(model, covariates), tree.leaf(covariates), tree.leaves
    figure = style.blank_figure(0.8 + 0.62 * len(leaves))
    branches, predicted, measured = figure.subplots(1, 3, sharey=True, width_ratios=[5, 2.2, 2.2])
    draw_branches(branches, list(tree.labelled(model.schema_.labels).leaves["path"]))

    edges = style.bin_edges(effect, 30)
    for place, share in enumerate(leaves["share"]):
        heights, base = style.shares(effect[leaf == place], edges), place + 0.4
        tops = base - 0.62 * heights / (heights.max() or 1)
        predicted.stairs(tops, edges, baseline=base, fill=True, color=style.BLUE)
        predicted.axhline(base, color=style.FAINT, zorder=0)
        where = predicted.get_yaxis_transform()
        size = f"{percent(share)} of rows"
        predicted.text(1, place - 0.28, size, transform=where, ha="right", size=8, color=style.INK)
    style.level_bars(measured, leaves)
    measured.axvline(0, color=style.GREY, linewidth=1)
    for axes, name in ((predicted, "Predicted effect"), (measured, "Measured effect")):
        style.title(style.styled(axes), name)
        axes.locator_params(axis="x", nbins=4)
        axes.set(yticks=[], ylim=(len(leaves) - 0.5, -0.5))
    return figure


def draw_branches(axes: Axes, paths: list[tuple[str, ...]]) -> None:
    """The tree from left to right. A condition's box spans the leaves that meet it."""
    paths = [path or ("everyone",) for path in paths]
    depth = max(map(len, paths))
    for level in range(depth):
        top = -0.5
        for start, group in groupby(path[: level + 1] for path in paths):
            height = len(list(group))
            if len(start) > level:
                width = depth - level if start in paths else 1
                box = Rectangle((level, top), width, height, fc=style.FAINT, ec="white", lw=4)
                axes.add_patch(box)
                letters = 54 * width // depth
                lines = textwrap.wrap(style.shortened(start[-1], 2 * letters), letters)
                words = "\n".join(style.plain(line, letters) for line in lines)
                centre = level + width / 2, top + height / 2
                axes.text(*centre, words, ha="center", va="center", size=9, color=style.INK)
            top += height
    axes.set_xlim(0, depth)
    axes.set_axis_off()
    style.title(axes, " Subgroup")


def plot_scatter(model: "IVDL", tree: Tree | None = None) -> Figure:
    """Rows coloured by their effect, in two views of the first three covariates that a tree uses.

    Leading covariates make up the three if the tree has fewer, and failing those the effect does.
    """
    names = (tree or model.subgroup_tree()).columns
    names = list(dict.fromkeys(names + (leading_columns(model) if len(names) < 3 else [])))[:3]
    if len(names) < 2:
        raise InputError("This plot needs two covariates that vary. Use plot_covariates for one.")
    _, covariates = sample(model, SCATTER_ROWS)
    effect = effects_at(model, covariates)
    sides = [Covariate.of(model, covariates, name, most_levels=4) for name in names]
    sides = [*sides, Covariate("effect", "number", effect.astype(float), [])][:3]
    points = [spread_out(side.places, seed) for seed, side in enumerate(sides)]
    low, high = style.bin_edges(effect, 1)
    figure = style.blank_figure(3.7)
    for place, azimuth in enumerate((-60, 120), 1):
        axes = figure.add_subplot(1, 2, place, projection="3d", azim=azimuth, elev=20)
        colours = {"c": effect, "cmap": "viridis", "vmin": low, "vmax": high}
        dots = axes.scatter(*points, **colours, s=7, lw=0, depthshade=False, rasterized=True)
        for side, axis in zip(sides, (axes.xaxis, axes.yaxis, axes.zaxis), strict=True):
            side.mark(axis, letters=8)
            axis.set_pane_color(style.FAINT, 0.6)
        axes.tick_params(labelsize=8, labelcolor=style.INK, pad=1)
        axes.set_box_aspect(None, zoom=0.88)
        axes.patch.set_alpha(0)
        axes.grid(False)
    bar = figure.colorbar(dots, ax=figure.axes, shrink=0.6, pad=0.07, label=effect_label(model))
    bar.outline.set_visible(False)
    # Older matplotlibs lay out 3D ticks where they stand before their first drawing, far outside.
    layout = figure.get_layout_engine()
    figure.set_layout_engine("none")
    with warnings.catch_warnings(action="ignore"):  # The real drawing repeats them.
        figure.draw_without_rendering()
    figure.set_layout_engine(layout)
    return figure


def spread_out(places: np.ndarray, seed: int) -> np.ndarray:
    """Jitter a column of few values, so that its points do not hide one another.

    A column of many values loses its outermost ones, which would squeeze the rest together.
    """
    distinct = np.unique(places[~np.isnan(places)])
    if len(distinct) > 30:
        low, high = np.nanquantile(places, [0.005, 0.995])
        return np.where((low <= places) & (places <= high), places, np.nan)
    gap = np.diff(distinct).min() if len(distinct) > 1 else 0
    return places + gap * np.random.default_rng(seed).uniform(-0.3, 0.3, len(places))
