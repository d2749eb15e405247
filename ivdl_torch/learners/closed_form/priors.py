"""Bayesian fits from sums of products. Priors are learnt, so there is no penalty to tune.

Both take sums as in `gram`, and give coefficients of shape ``(z values, members, terms)``.
"""

import torch
from torch import Tensor

from ivdl_torch.learners.closed_form.gram import centred, with_intercept
from ivdl_torch.learners.closed_form.shapes import Shapes
from ivdl_torch.learners.sums import TINY

# The sums come from single precision, which cannot resolve a closer fit than this.
RESOLUTION = 1e-5
MOST_SPENT = 10  # One row in so many is always left to judge the noise by.
# The sparse branch's shapes, its passes over them, and the priors' updates. More cost only time.
MOST_EFFECTS, SWEEPS, ROUNDS = 10, 4, 12
# Prior variances of a single effect, as multiples of the mean's sampling variance.
STRENGTHS = (6, 30, 200, 4000)


class Relevance:
    """A normal prior for each group of shapes, with the variance that the evidence favours.

    With two values of z each shape enters twice: shared, and as a contrast with a prior of its own.
    The variances follow MacKay's updates, and carry over from one call to the next.
    """

    def __init__(self, shapes: Shapes, unit_weight: float, z_values: int = 1) -> None:
        # Each member's own shapes are packed to the front, so the systems stay small.
        count = int(shapes.allowed.sum(1).max())
        own = shapes.allowed.byte().argsort(dim=1, descending=True, stable=True)[:, :count]
        self.design = shapes.slopes.T[own].mT[None]
        self.unit_weight, self.allowed = unit_weight, shapes.allowed.gather(1, own)
        group = shapes.group[own]
        if z_values == 2:
            signs = shapes.slopes.new_tensor([-1, 1])[:, None, None, None]
            self.design = torch.cat([self.design.expand(2, -1, -1, -1), signs * self.design], dim=3)
            self.allowed, group = self.allowed.repeat(1, 2), torch.cat([group, ~group], dim=1)
        self.together = (group[:, :, None] == group[:, None]).double()
        self.variance: Tensor | None = None

    def solve(self, sums: Tensor, rounds: int = ROUNDS, logistic: bool = False) -> Tensor:
        squares, means = centred(sums)
        gram = (self.design.mT @ squares[..., :-1, :-1] @ self.design).sum(0)
        gram.diagonal(dim1=1, dim2=2).mul_(1 + RESOLUTION)
        moment = (self.design.mT @ squares[..., :-1, -1:]).sum(0).squeeze(2)
        total, weight = (each.sum(0)[:, None] for each in (squares[..., -1, -1], sums[..., 0, 0]))
        noise = self.unit_weight * (torch.ones_like(total) if logistic else total / weight)
        noise = noise.clamp(min=TINY)
        if self.variance is None:
            self.variance = 4 * noise / weight * self.allowed
        identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
        for _ in range(rounds):
            scale = (self.variance / noise).sqrt()
            # It is never singular, and checking that would wait for the device.
            inverse = torch.linalg.inv_ex(identity + scale[:, :, None] * gram * scale[:, None])[0]
            size = scale * (inverse @ (scale * moment)[..., None]).squeeze(2)
            determined = (1 - inverse.diagonal(dim1=1, dim2=2)).clamp(min=0)
            by_group = torch.stack([size.square(), determined], 1) @ self.together
            squared, degrees = by_group.unbind(1)
            self.variance = squared / (degrees + 1e-9) * self.allowed
            if not logistic:
                used = self.unit_weight * determined.sum(1, keepdim=True)
                free = (weight - used).maximum(weight / MOST_SPENT)
                noise = self.unit_weight * unexplained(gram, moment, total, size) / free
        return with_intercept((self.design @ size[..., None]).squeeze(3), means)


def fit_sparse(sums: Tensor, shapes: Shapes, unit_weight: float, noise_ratios: Tensor) -> Tensor:
    """A sum of a few shapes, each averaged over which one it is and whether it is there at all.

    This is Wang, Sarkar, Carbonetto and Stephens's (2020) sum of single effects. The
    ``noise_ratios`` keep a few noisy rows, as in a tail, from passing for an effect.
    """
    (squares,), means = centred(sums)
    gram, moment, total = squares[:, :-1, :-1], squares[:, :-1, -1], squares[:, -1, -1:]
    information = ((gram @ shapes.slopes) * shapes.slopes).sum(1)
    weight = sums[0, :, 0, :1].clamp(min=TINY)
    allowed = shapes.allowed & (information > RESOLUTION * weight)
    information = torch.where(allowed, information, 1)
    prior = allowed / shapes.group.bincount()[shapes.group].double()
    prior = prior / prior.sum(1, keepdim=True).clamp(min=TINY)
    # A shape that lies where the weights are small gets no wider prior for that.
    strength = (
        gram.new_tensor(STRENGTHS)[:, None] * (information / (weight * noise_ratios))[:, None]
    )
    shrink = strength / (1 + strength)
    log_prior = (prior[:, None] / len(STRENGTHS)).log() - strength.log1p() / 2
    parts = moment.new_zeros(MOST_EFFECTS, *moment.shape)
    for _ in range(SWEEPS):
        noise = unit_weight * unexplained(gram, moment, total, parts.sum(0)) / weight
        for effect, part in enumerate(parts):
            others = parts.sum(0) - part
            estimate = (
                (moment - (gram @ others[..., None]).squeeze(2)) @ shapes.slopes / information
            )
            half_square = estimate.square() * information / (2 * noise * noise_ratios)
            log_odds = (log_prior + shrink * half_square[:, None] - effect / 2).flatten(1)
            chance = torch.nn.functional.pad(log_odds, (0, 1)).softmax(1)[:, :-1]
            size = (chance.view_as(log_prior) * shrink).sum(1) * estimate
            part.copy_(size @ shapes.slopes.T)
    return with_intercept(parts.sum(0)[None], means)


def unexplained(gram: Tensor, moment: Tensor, total: Tensor, size: Tensor) -> Tensor:
    """The residual sum of squares, ``(members, 1)``."""
    explained = (size * (2 * moment - (gram @ size[..., None]).squeeze(2))).sum(1, keepdim=True)
    return (total - explained).maximum(RESOLUTION * total).clamp(min=TINY)
