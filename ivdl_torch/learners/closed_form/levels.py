"""A shrunken effect for every level of a category, fitted to what another model leaves over."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ivdl_torch.functional import signed
from ivdl_torch.learners.fit import all_outputs
from ivdl_torch.learners.sums import TINY, Start, design_effect, newton_step
from ivdl_torch.nn.embeddings import Levels, level_index
from ivdl_torch.rows import Category, Regression, Targeted, training_mask

# Enough for a logit to settle, and for overlapping categories to share what they explain.
SWEEPS = 3
# Standard deviations by which the levels must differ beyond chance to get effects at all.
LEAST_EVIDENCE = 2.5
# The prior of a level that is meant to go unshrunk, in rows.
TOKEN_PRIOR = 0.02
MOST_SPENT, MOST_SIGNAL = 9, 100  # Bounds that keep tiny levels from passing noise for variance.


@torch.no_grad()
def fit_levels(
    rows: Regression,
    start: Start,
    binary: bool = False,
    unshrunk: Sequence[bool] = (),
    always: bool = False,
) -> Levels:
    """Random effects that add to ``start``, each with the variance that its levels show.

    ``unshrunk`` marks the categories that the instrument follows, whose effects should be unbiased
    rather than close. They are fitted together with the contrast in z, or would absorb some.
    ``always`` gives effects even to levels that do not clearly differ.
    """
    tables = [rows.sample.new_zeros(rows.folds, 1 + each.size, 1) for each in rows.categories]
    levels, unit_weight = Levels(rows.categories, tables).requires_grad_(False), design_effect(rows)
    priors: dict[int, Tensor] = {}
    gap = rows.sample.new_zeros(rows.folds, 1)

    def predict(block: Targeted) -> Tensor:
        return start(block) + all_outputs(levels, block)[0] + signed(block["instrument"], gap)

    for sweep in range(SWEEPS):
        for place, table in enumerate(levels.tables):
            if sweep and priors[place].isinf().all():
                continue
            sums = level_sums(rows, predict, rows.categories[place], binary)
            gradient, curvature, squares, weight, signs, agreement = sums
            if unshrunk and unshrunk[place]:
                priors[place] = torch.full_like(gap, TOKEN_PRIOR * unit_weight)
                lean = signs / curvature.clamp(min=TINY)
                within = (curvature - lean * signs).sum(1, keepdim=True) + unit_weight
                step = (agreement - lean * gradient).sum(1, keepdim=True) / within
                gap += step
                gradient = gradient - step * signs
            elif not sweep:
                priors[place] = prior_weight(
                    gradient, curvature, squares, weight, unit_weight, always
                )
            table[..., 0] = (gradient + curvature * table[..., 0]) / (curvature + priors[place])
    return levels


def level_sums(rows: Regression, start: Start, category: Category, binary: bool) -> Tensor:
    """Weighted sums of e, the curvature, e², 1, s and s·e, for the error e and s = 2z − 1.

    The shape is ``(6, members, levels)``.
    """

    def summand(block: Targeted) -> Tensor:
        sums = rows.sample.new_zeros(6, rows.folds, 1 + category.size, dtype=torch.float64)
        error, curvature = newton_step(start(block), block["target"], binary)
        weight = block["weight"] * training_mask(block["fold"], rows.folds, rows.one_way)
        level, sign = level_index(block["features"], *category), 2 * block["instrument"] - 1
        terms = error, curvature, error**2, torch.ones_like(sign), sign, sign * error
        for place, term in enumerate(terms):
            sums[place].index_add_(1, level, (weight * term).double())
        return sums

    return rows.total(summand)


def prior_weight(
    gradient: Tensor,
    curvature: Tensor,
    squares: Tensor,
    weight: Tensor,
    unit_weight: float,
    always: bool,
) -> Tensor:
    """Noise over the levels' variance, ``(members, 1)``, by an analysis of variance.

    It is infinite where the levels do not clearly differ, unless they must ``always`` get effects.
    """
    seen, information, squares, weight = (
        each.sum(1, keepdim=True) for each in (curvature > 0, curvature, squares, weight)
    )
    dispersion, mean_curvature = squares / information, information / weight
    between = (gradient.square() / curvature.clamp(min=TINY)).sum(1, keepdim=True)
    excess = between - seen * unit_weight * dispersion
    stderr = (2 * seen).sqrt() * unit_weight * dispersion
    excess = excess.maximum(stderr) if always else excess
    left = information - seen * unit_weight * mean_curvature
    variance = excess / left.maximum(information / MOST_SPENT)
    noise = (dispersion - variance * mean_curvature).maximum(dispersion / MOST_SIGNAL)
    is_clear = excess > (0 if always else LEAST_EVIDENCE * stderr)
    return torch.where(is_clear, unit_weight * noise / variance, math.inf)
