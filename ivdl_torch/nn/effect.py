"""The fitted effect and its uncertainty, as a function of the encoded covariates."""

import torch
from torch import Tensor, nn

from ivdl_torch.nn.stacked import Mixture

# Allows for the bias that all members share. Set on simulations, for coverage near its level.
WIDENING = 1.4


class EffectNetwork(nn.Module):
    """Maps features of shape ``(rows, columns)`` to effects in the outcome's units.

    Args:
        members: The cross-fitted stack. Its mean is the effect, unless ``whole`` is given.
        whole: A stack of one that saw every row.
        scale: The outcome's standard deviation.
        bound: The largest possible effect, where the outcome has two values.
        pooled: The mean of `spread` over the training rows.
        least: The variance of the average effect, which no single row's can be under.
    """

    def __init__(
        self,
        members: nn.Module,
        whole: nn.Module | None,
        scale: float,
        bound: float | None,
        pooled: float = 0.0,
        least: float = 0.0,
    ) -> None:
        super().__init__()
        self.members, self.whole, self.scale, self.bound = members, whole, scale, bound
        self.pooled, self.least = pooled, least

    def forward(self, features: Tensor) -> Tensor:
        stack = self.members if self.whole is None else self.whole
        return self.bounded(self.scale * stack(features[None]).mean(0)[:, 0].double())

    def bounded(self, effect: Tensor) -> Tensor:
        return effect if self.bound is None else effect.clamp(-self.bound, self.bound)

    def spread(self, features: Tensor) -> Tensor:
        """The jackknife variance over the folds, plus the variance between a mix's branches."""
        if not isinstance(self.members, Mixture):
            return jackknife(self.members(features[None])[..., 0])
        shares = features.new_tensor(self.members.shares)
        branches = self.members.branches(features[None])
        mixed = branches @ shares
        return jackknife(mixed) + (branches - mixed[..., None]).mean(0).square() @ shares

    def stderr(self, features: Tensor) -> Tensor:
        """A few folds give a noisy variance, so each row's is averaged with that of all rows."""
        variance = (self.spread(features) + self.pooled) / 2 + self.least
        return self.scale * (WIDENING * variance).double().sqrt()


def jackknife(values: Tensor) -> Tensor:
    return (len(values) - 1) * torch.square(values - values.mean(0)).mean(0)
