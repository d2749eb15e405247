"""Sums of products, which are all that a closed-form learner reads of the rows.

A regression's rows have the columns ``features``, ``target``, ``weight`` and ``fold``. Its sums
have shape ``(arms, members, terms + 1, terms + 1)``: the constant comes first and the target last.
There are two arms where each value of the instrument gets its own fit, and otherwise one.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ivdl_torch.data.batches import chunks, fold_chunks
from ivdl_torch.data.folds import leave_out, training_mask
from ivdl_torch.data.rows import Block, Rows, cluster_sums
from ivdl_torch.learners.corrections import newton_step

COLUMNS = ("features", "target", "weight", "fold")
TINY = 1e-30
SANDWICH_ROWS = 2**16

Basis = Callable[[Tensor], Tensor]


def fold_sums(rows: Rows, basis: Basis, arms: int = 1) -> Tensor:
    """The sums over each fold's own rows."""

    def summand(block: Block, arm: int) -> Tensor:
        parts = fold_chunks(block, COLUMNS[:3], rows.folds)
        return add(
            products(basis(part["features"]), part["target"], part["weight"]) for part in parts
        )

    return total_by_arm(rows, arms, summand)


def logistic_sums(rows: Rows, basis: Basis, coefficients: Tensor) -> Tensor:
    """Each member's sums for a Newton step from ``coefficients``, ``(arms, members, terms)``."""

    def linearised(part: Block, arm: int) -> Tensor:
        terms = basis(part["features"][None])
        logit = coefficients[arm].float() @ terms[0]
        error, curvature = newton_step(logit, part["target"], binary=True)
        weight = part["weight"] * training_mask(part["fold"], rows.folds) * curvature
        return products(terms, logit + error / curvature, weight)

    def summand(block: Block, arm: int) -> Tensor:
        return add(linearised(part, arm) for part in chunks(block, COLUMNS))

    return total_by_arm(rows, len(coefficients), summand)


def total_by_arm(rows: Rows, arms: int, summand: Callable[[Block, int], Tensor]) -> Tensor:
    def stacked(block: Block) -> Tensor:
        if arms == 1:
            return summand(block, 0)[None]
        columns = {name: block[name] for name in COLUMNS}
        sums = []
        for arm in range(arms):
            index = (block["instrument"] == arm).nonzero().squeeze(1)
            sums.append(summand({k: v.index_select(0, index) for k, v in columns.items()}, arm))
        return torch.stack(sums)

    return rows.total(stacked)


def products(terms: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    """From ``(1 or members, terms, rows)``, and a target and a weight of ``(members, rows)``."""
    root = weight.to(terms.dtype).sqrt()
    scaled = terms.new_empty(len(weight), terms.shape[1] + 1, terms.shape[2])
    torch.mul(terms, root[:, None], out=scaled[:, :-1])
    torch.mul(target, root, out=scaled[:, -1])
    return scaled @ scaled.mT


def add(parts: Iterator[Tensor]) -> Tensor:
    total = next(parts).double()
    for part in parts:
        total += part
    return total


def centred(sums: Tensor) -> tuple[Tensor, Tensor]:
    """The sums of the centred terms and target, and their means."""
    means = sums[..., 0] / sums[..., :1, 0].clamp(min=TINY)
    return sums - means[..., None] * sums[..., :1, :], means


def with_intercept(slopes: Tensor, means: Tensor) -> Tensor:
    """Coefficients of the centred terms, with the constant's filled in."""
    intercept = means[..., -1] - (means[..., 1:-1] * slopes[..., 1:]).sum(-1)
    return torch.cat([intercept[..., None], slopes[..., 1:]], dim=-1)


def design_effect(rows: Rows) -> float:
    """The weight that one independent observation carries, given unequal weights and clusters."""
    mean = rows.mean(lambda block: block["target"])

    def summand(block: Block) -> Tensor:
        error = block["target"] - mean
        weighted = block["weight"] * error
        together, apart = cluster_sums(block, weighted).square(), weighted.square()
        return torch.stack([together.sum(), apart.sum(), (weighted * error).sum()])

    together, apart, squares = rows.total(summand).tolist()
    return max(together, apart) / squares if squares > TINY else 1.0


def noise_ratios(rows: Rows, basis: Basis, sums: Tensor, slopes: Tensor) -> Tensor:
    """Shape ``(members, shapes)``: how many times noisier than usual the rows of a shape are.

    It is the sandwich variance over the plain one, and at least 1. ``sums`` have one arm.
    """
    mean = rows.mean(lambda block: block["target"])
    noisy = rows.head(SANDWICH_ROWS).view(
        lambda block: {"weight": (block["weight"] * (block["target"] - mean)).square()}
    )
    shapes = slopes.repeat(rows.folds, 1, 1)
    shapes[:, 0] = -centred(sums)[1][0, :, :-1] @ slopes

    def mean_square(products: Tensor) -> Tensor:
        return (products[:, :-1, :-1] @ shapes * shapes).sum(1) / products[:, :1, 0].clamp(min=TINY)

    sandwich = mean_square(leave_out(fold_sums(noisy, basis)[0]))
    return (sandwich / mean_square(sums[0]).clamp(min=TINY)).clamp(min=1)
