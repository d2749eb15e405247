"""Sums over the rows of a regression, which is how every learner but the networks reads them."""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from ivdl_torch.rows import (
    Chunk,
    Column,
    Kind,
    Regression,
    Rows,
    Targeted,
    batches,
    cluster_sums,
    read,
)

COLUMNS: tuple[Column, ...] = ("features", "target", "weight", "fold")
TINY = 1e-30
MOST_STEP = 4  # In logits. More lets one badly missed row throw a Newton step.

# From a block, every member's prediction of ``target``: ``(members, rows)``. A correction
# learns from each member's errors on that member's own training rows, so no fold leaks.
Start = Callable[[Targeted], Tensor]


def total(rows: Regression, summand: Callable[[Chunk], Tensor], by_fold: bool = False) -> Tensor:
    """Over all chunks. With ``by_fold`` they have shape ``(folds, rows, ...)``."""
    return total_by_z(rows, 1, lambda part, _: summand(part), by_fold)[0]


def total_by_z(
    rows: Regression, z_values: int, summand: Callable[[Chunk, int], Tensor], by_fold: bool = False
) -> Tensor:
    """As `total`, with a first axis for the instrument's two values, or of one for all rows."""

    def add(block: Targeted, z: int) -> Tensor:
        parts = batches.chunks(block, COLUMNS)
        parts = batches.fold_chunks(block, COLUMNS[:3], rows.folds) if by_fold else parts
        sums = summand(next(parts), z).double()
        for part in parts:
            sums += summand(part, z)
        return sums

    def stacked(block: Targeted) -> Tensor:
        if z_values == 1:
            return add(block, 0)[None]
        columns, sums = {name: read(block, name) for name in COLUMNS}, []
        for z in range(z_values):
            index = (block["instrument"] == z).nonzero().squeeze(1)
            own = {name: column.index_select(0, index) for name, column in columns.items()}
            sums.append(add(cast(Targeted, own), z))
        return torch.stack(sums)

    return rows.total(stacked)


def design_effect(rows: Regression) -> float:
    """The weight that one independent observation carries, given unequal weights and clusters."""
    mean = rows.mean(lambda block: block["target"])

    def summand(block: Targeted) -> Tensor:
        error = block["target"] - mean
        weighted = block["weight"] * error
        together, apart = cluster_sums(block, weighted).square(), weighted.square()
        return torch.stack([together.sum(), apart.sum(), (weighted * error).sum()])

    together, apart, squares = rows.total(summand).tolist()
    return max(together, apart) / squares if squares > TINY else 1.0


def independent_rows(rows: Regression) -> float:
    return rows.total_weight() / design_effect(rows)


def t_statistic(rows: Rows[Kind], values: Callable[[Kind], Tensor]) -> float:
    """About how many standard errors the mean of some values is above zero."""

    def sums(block: Kind) -> Tensor:
        weighted = block["weight"] * values(block)
        return torch.stack([weighted.sum(), cluster_sums(block, weighted).square().sum()])

    total, squares = rows.total(sums).tolist()
    return total / (squares + TINY) ** 0.5


def newton_step(prediction: Tensor, target: Tensor, binary: bool) -> tuple[Tensor, Tensor]:
    """Each row's error and the loss's curvature. With ``binary`` the prediction is a logit."""
    if not binary:
        return target - prediction, torch.ones_like(prediction)
    chance = prediction.sigmoid()
    error = target - chance
    return error, torch.maximum(chance * (1 - chance), error.abs() / MOST_STEP).clamp(min=1e-7)
