"""Learnt vectors for the values of numbers and for the levels of categories."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


class NumberEmbedding(nn.Module):
    """A few piecewise-linear curves of each chosen column.

    ``knots`` has shape ``(columns, bins + 1)``. ``increments``, ``(members, columns, curves,
    bins)``, says how far each curve rises in each bin, so that a step is a single weight.
    """

    def __init__(self, columns: Tensor, knots: Tensor, increments: Tensor) -> None:
        super().__init__()
        self.columns = nn.Buffer(columns)
        self.knots = nn.Buffer(knots)
        self.increments = nn.Parameter(increments)

    def forward(self, features: Tensor) -> Tensor:
        """Shape ``(members, columns * curves, rows)``."""
        low, high = self.knots[:, :-1, None], self.knots[:, 1:, None]
        # Tied knots make an empty bin, whose ramp stays at zero.
        slope = torch.where(high > low, 1 / (high - low), 0)
        values = features.mT.index_select(1, self.columns)[:, :, None]
        ramps = (values - low).mul_(slope).clamp_(0, 1)
        ramps = ramps.sub_(torch.linspace(1, 0, low.shape[1], device=low.device)[:, None])
        if ramps.shape[0] == 1:
            return torch.einsum("mceb,cbr->mcer", self.increments, ramps[0]).flatten(1, 2)
        return (self.increments @ ramps).flatten(1, 2)


class Levels(nn.Module):
    """A vector for every level of some categories. A row's output is the sum of its vectors.

    ``categories`` are as in `ivdl_torch.rows.Category`. Each has a table of shape
    ``(members, 1 + common + rare, outputs)``, whose first entry is for a row with no level.
    """

    def __init__(self, categories: Sequence[Sequence[int]], tables: Sequence[Tensor]) -> None:
        super().__init__()
        self.categories = [list(category) for category in categories]
        self.tables = nn.ParameterList(tables)

    def vectors(self, features: Tensor) -> list[Tensor]:
        """For each category, ``(members, rows, outputs)``."""
        vectors = []
        for category, table in zip(self.categories, self.tables, strict=True):
            index = level_index(features, *category)[..., None]
            vectors.append(table.gather(1, index.expand(len(table), -1, table.shape[2])))
        return vectors

    def forward(self, features: Tensor) -> Tensor:
        first, *others = self.vectors(features)
        return sum(others, start=first)


def level_index(features: Tensor, start: int, common: int, rare: int) -> Tensor:
    """Each row's level, counting from 1 through the common levels and then the rare ones."""
    width = common + (rare > 0)
    values = features[..., start : start + width]
    places = torch.arange(width, device=features.device)
    # A common level's feature is 1, and that of the rare ones counts on from there.
    return ((values + places) * values.sign()).sum(-1).long().clamp(max=common + rare)
