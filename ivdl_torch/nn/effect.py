"""The fitted effect and its uncertainty, as a function of the encoded covariates."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ivdl_torch.nn.embeddings import Levels
from ivdl_torch.nn.stacked import Mixture


class EffectNetwork(nn.Module):
    """Maps features of shape ``(rows, columns)`` to effects in the outcome's units.

    Args:
        members: The cross-fitted stack. Its mean is the effect, unless ``whole`` is given.
        whole: A stack of one that saw every row.
        scale: The outcome's standard deviation.
        bound: The largest possible effect, where the outcome has two values.
        pooled: The mean of `spread` over the training rows.
        least: The variance of the average effect, which no single row's can be under.
        widening: A factor on the variance for the bias that members share, set on simulations.
        shift: Added to the members' values, so that the effects average to the ATE.
        response: For a dose, the module that gives the expected outcome.
    """

    def __init__(
        self,
        members: nn.Module,
        whole: nn.Module | None,
        scale: float,
        bound: float | None,
        pooled: float = 0.0,
        least: float = 0.0,
        widening: float = 1.2,
        shift: float = 0.0,
        response: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.members, self.whole, self.scale, self.bound = members, whole, scale, bound
        self.pooled, self.least, self.widening = pooled, least, widening
        self.shift, self.response = shift, response

    @property
    def reads_levels(self) -> bool:
        """Whether the features must number a category's rare levels."""
        return any(isinstance(module, Levels) for module in self.modules())

    def forward(self, features: Tensor) -> Tensor:
        stack = self.members if self.whole is None else self.whole
        return self._effect(stack(features[None]))

    def with_stderr(self, features: Tensor) -> Tensor:
        """Shape ``(2, rows)``: the effect and its standard error."""
        values, spread = self.spread(features)
        # A few folds give a noisy variance, so each row's is averaged with that of all rows.
        variance = self.widening * ((spread + self.pooled) / 2 + self.least)
        effect = self._effect(values) if self.whole is None else self(features)
        return torch.stack([effect, self.scale * variance.double().sqrt()])

    def spread(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The members' values, and their jackknife variance plus that between a mix's branches."""
        if not isinstance(self.members, Mixture):
            values = self.members(features[None])
            return values, jackknife(values[..., 0])
        branches = self.members.branches(features[None])
        values = self.members.mixed(branches)
        between = self.members.mixed((branches - values).mean(0, keepdim=True).square())
        return values, jackknife(values[..., 0]) + between[0, :, 0]

    def _effect(self, values: Tensor) -> Tensor:
        effect = self.scale * (values.mean(0)[:, 0].double() + self.shift)
        return effect if self.bound is None else effect.clamp(-self.bound, self.bound)


def jackknife(values: Tensor) -> Tensor:
    return (len(values) - 1) * torch.square(values - values.mean(0)).mean(0)


class ArmEffects(nn.Module):
    """An `EffectNetwork` for each arm but the reference. Its values have the arms last."""

    def __init__(self, arms: Iterable[nn.Module]) -> None:
        super().__init__()
        self.arms: Any = nn.ModuleList(arms)

    @property
    def reads_levels(self) -> bool:
        return any(arm.reads_levels for arm in self.arms)

    @property
    def bound(self) -> float | None:
        return self.arms[0].bound

    def forward(self, features: Tensor) -> Tensor:
        return torch.stack([arm(features) for arm in self.arms], dim=-1)

    def with_stderr(self, features: Tensor) -> Tensor:
        return torch.stack([arm.with_stderr(features) for arm in self.arms], dim=-1)
