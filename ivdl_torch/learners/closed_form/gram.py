"""Sums of products, which are all that a closed-form learner reads of the rows.

Their shape is ``(z values, members, terms + 1, terms + 1)``: the constant first, the target last.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ivdl_torch.learners.sums import TINY, newton_step, total_by_z
from ivdl_torch.rows import Regression, Targeted, leave_out, training_mask

SANDWICH_ROWS = 2**16  # A noise ratio needs only to be rough.

Basis = Callable[[Tensor], Tensor]


def fold_sums(rows: Regression, basis: Basis, z_values: int = 1) -> Tensor:
    """The sums over each fold's own rows."""

    def summand(part: Targeted, z: int) -> Tensor:
        return products(basis(part["features"]), part["target"], part["weight"])

    return total_by_z(rows, z_values, summand, by_fold=True)


def logistic_sums(rows: Regression, basis: Basis, coefficients: Tensor) -> Tensor:
    """The sums for a Newton step from ``coefficients``, ``(z values, members, terms)``."""

    def linearised(part: Targeted, z: int) -> Tensor:
        terms = basis(part["features"][None])
        logit = coefficients[z].float() @ terms[0]
        error, curvature = newton_step(logit, part["target"], binary=True)
        weight = part["weight"] * training_mask(part["fold"], rows.folds) * curvature
        return products(terms, logit + error / curvature, weight)

    return total_by_z(rows, len(coefficients), linearised)


def products(terms: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    """From ``(1 or members, terms, rows)``, and a target and a weight of ``(members, rows)``."""
    root = weight.to(terms.dtype).sqrt()
    scaled = terms.new_empty(len(weight), terms.shape[1] + 1, terms.shape[2])
    torch.mul(terms, root[:, None], out=scaled[:, :-1])
    torch.mul(target, root, out=scaled[:, -1])
    return scaled @ scaled.mT


def centred(sums: Tensor) -> tuple[Tensor, Tensor]:
    """The sums of the centred terms and target, and their means."""
    means = sums[..., 0] / sums[..., :1, 0].clamp(min=TINY)
    return sums - means[..., None] * sums[..., :1, :], means


def with_intercept(slopes: Tensor, means: Tensor) -> Tensor:
    """Coefficients of the centred terms, with the constant's filled in."""
    intercept = means[..., -1] - (means[..., 1:-1] * slopes[..., 1:]).sum(-1)
    return torch.cat([intercept[..., None], slopes[..., 1:]], dim=-1)


def noise_ratios(rows: Regression, basis: Basis, sums: Tensor, slopes: Tensor) -> Tensor:
    """Shape ``(members, shapes)``: how many times noisier than usual the rows of a shape are.

    It is the sandwich variance over the plain one, and at least 1. ``sums`` pool z.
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
