"""The expected outcome as a function of the covariates and a dose."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn


class Response(nn.Module):
    """``level(x) + slope(x) · a + Σ bend(x) · shape(a)``, in the user's units.

    ``level``, ``slope`` and each of the ``bends`` are stacks, whose members' mean counts. Each
    column of ``shapes`` holds the coefficients of 1, a and hinges at the ``knots``. The first is
    common to all rows, and the others are those of the ``bends``.

    Args:
        units: The dose's centre and scale, and then the outcome's.
    """

    def __init__(
        self,
        level: nn.Module,
        slope: nn.Module,
        bends: Iterable[nn.Module],
        knots: Tensor,
        shapes: Tensor,
        units: Sequence[float],
    ) -> None:
        super().__init__()
        self.level, self.slope, self.bends = level, slope, nn.ModuleList(bends)
        self.knots, self.shapes, self.units = nn.Buffer(knots), nn.Buffer(shapes), list(units)

    def forward(self, features: Tensor, dose: Tensor) -> Tensor:
        """From ``(rows, features)`` and ``(rows, doses)`` to ``(rows, doses)``."""
        dose_center, dose_scale, center, scale = self.units
        stacks = self.level, self.slope, *self.bends
        level, slope, *bends = (each(features[None]).mean(0).double() for each in stacks)
        amount = (dose.double() - dose_center) / dose_scale
        hinges = (amount[..., None] - self.knots).clamp(min=0)
        terms = torch.cat([torch.ones_like(amount)[..., None], amount[..., None], hinges], dim=2)
        shapes = terms @ self.shapes
        factors = torch.cat([torch.ones_like(level), *bends], dim=1)
        return center + scale * (level + slope * amount + (shapes * factors[:, None]).sum(2))
