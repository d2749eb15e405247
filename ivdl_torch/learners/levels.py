"""A shrunken effect for every level of a category, fitted to what another model leaves over."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ivdl_torch.data.batches import chunks
from ivdl_torch.data.folds import training_mask
from ivdl_torch.data.rows import Block, Rows
from ivdl_torch.learners.corrections import Start, newton_step
from ivdl_torch.learners.gram import COLUMNS, TINY, design_effect
from ivdl_torch.nn.embeddings import Levels, level_index

# Enough for a logit to settle, and for overlapping categories to share what they explain.
SWEEPS = 3
# Standard deviations by which the levels must differ beyond chance to get effects at all.
LEAST_EVIDENCE = 2.5
# The prior of a level that is meant to go unshrunk, in rows.
TOKEN_PRIOR = 0.02


@torch.no_grad()
def fit_levels(
    rows: Rows, start: Start, binary: bool = False, unshrunk: Sequence[bool] = ()
) -> Levels:
    """Random effects that add to ``start``, each with the variance that its levels show.

    ``unshrunk`` marks the categories whose effects should be unbiased rather than close.
    """
    tables = [rows.sample.new_zeros(rows.folds, 1 + each.size, 1) for each in rows.categories]
    levels, unit_weight = Levels(rows.categories, tables).requires_grad_(False), design_effect(rows)
    priors: dict[int, Tensor] = {}
    for sweep in range(SWEEPS):
        for place, table in enumerate(levels.tables):
            if sweep and priors[place].isinf().all():
                continue
            gradient, curvature, *others = level_sums(rows, start, levels, place, binary)
            if not sweep:
                priors[place] = prior_weight(gradient, curvature, *others, unit_weight=unit_weight)
                if unshrunk and unshrunk[place]:
                    priors[place].fill_(TOKEN_PRIOR * unit_weight)
            table[..., 0] = (gradient + curvature * table[..., 0]) / (curvature + priors[place])
    return levels


def level_sums(rows: Rows, start: Start, levels: Levels, place: int, binary: bool) -> Tensor:
    """Weighted sums of the error, the curvature, the squared error and 1, in one category.

    The shape is ``(4, members, levels)``.
    """
    category = rows.categories[place]

    def summand(block: Block) -> Tensor:
        sums = rows.sample.new_zeros(4, rows.folds, 1 + category.size, dtype=torch.float64)
        for part in chunks(block, [*COLUMNS, "instrument"]):
            prediction = start(part) + levels(part["features"][None])[..., 0]
            error, curvature = newton_step(prediction, part["target"], binary)
            weight = part["weight"] * training_mask(part["fold"], rows.folds)
            terms = torch.stack([error, curvature, error.square(), torch.ones_like(error)]) * weight
            sums.index_add_(2, level_index(part["features"], *category), terms.double())
        return sums

    return rows.total(summand)


def prior_weight(
    gradient: Tensor, curvature: Tensor, squares: Tensor, weight: Tensor, *, unit_weight: float
) -> Tensor:
    """Noise over the levels' variance, ``(members, 1)``, by a one-way analysis of variance."""
    seen, information, squares, weight = (
        each.sum(1, keepdim=True) for each in (curvature > 0, curvature, squares, weight)
    )
    dispersion, mean_curvature = squares / information, information / weight
    between = (gradient.square() / curvature.clamp(min=TINY)).sum(1, keepdim=True)
    excess = between - seen * unit_weight * dispersion
    variance = excess / (information - seen * unit_weight * mean_curvature).maximum(information / 9)
    noise = (dispersion - variance * mean_curvature).maximum(dispersion / 100)
    is_clear = excess > LEAST_EVIDENCE * (2 * seen).sqrt() * unit_weight * dispersion
    return torch.where(is_clear, unit_weight * noise / variance, math.inf)
