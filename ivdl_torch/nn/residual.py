"""The network for tangled data: embeddings, then gated residual blocks."""

from collections.abc import Iterable
from typing import Self

import torch
from torch import Tensor, nn

from ivdl_torch.nn.embeddings import Levels, NumberEmbedding
from ivdl_torch.nn.stacked import dropped, pruning_penalty, soft_clip

# Past so many, columns are quieter: their steps add up, and most say the same thing or nothing.
LOUD_COLUMNS = 16
PLAIN, BIAS, BLOCK = 0.7, 0.2, 0.3  # Sizes of the first weights. Larger ones start rougher.
PAIR_SCALE = 4  # Products of short vectors would be too faint to be learnt from.


class StackedResidual(nn.Module):
    """Reads the features in ``columns`` beside the embeddings of ``numbers`` and ``levels``.

    ``weights[i]`` has shape ``(members, outputs, inputs)`` and ``biases[i]`` has shape
    ``(members, outputs, 1)``. The first and last layers are linear, and each pair between them is
    a block. Its unit ``relu(u) * (1 + g)`` can draw both sharp edges and smooth products. With
    ``pairs`` it also reads the products of the levels' vectors, as a factorisation machine does.
    """

    pairs, dropout = False, 0.0

    def __init__(
        self,
        columns: Tensor,
        numbers: NumberEmbedding | None,
        levels: Levels | None,
        weights: Iterable[Tensor],
        biases: Iterable[Tensor],
        pairs: bool = False,
    ) -> None:
        super().__init__()
        self.columns = nn.Buffer(columns)
        self.numbers, self.levels, self.pairs = numbers, levels, pairs
        self.weights = nn.ParameterList(weights)
        self.biases = nn.ParameterList(biases)

    @classmethod
    def initial(
        cls,
        members: int,
        columns: Tensor,
        numbers: NumberEmbedding | None,
        levels: Levels | None,
        hidden: list[int],
        outputs: int,
        generator: torch.Generator,
    ) -> Self:
        """Random members with a block for each of the equal ``hidden`` sizes. They start at 0."""

        def normal(rows: int, inputs: int, size: float) -> Tensor:
            draws = torch.randn(members, rows, inputs, generator=generator, dtype=torch.float32)
            return draws * size / max(inputs, 1) ** 0.5

        width = hidden[0]
        embedded = numbers.increments[0, :, :, 0].numel() if numbers else 0
        sizes = [table.shape[2] for table in levels.tables] if levels else []
        pairs = len(sizes) > 1
        embedded += sum(sizes) + (sizes[0] if pairs else 0)
        first = torch.cat([normal(width, len(columns), PLAIN), normal(width, embedded, 1)], 2)
        weights, biases = [first], [normal(width, 1, 0)]
        for _ in hidden:
            weights += [normal(2 * width, width, 1), normal(width, width, BLOCK)]
            biases += [normal(2 * width, 1, BIAS), normal(width, 1, 0)]
        last = normal(outputs, width, 0), normal(outputs, 1, 0)
        return cls(columns, numbers, levels, [*weights, last[0]], [*biases, last[1]], pairs)

    def forward(self, features: Tensor) -> Tensor:
        (bias, weight), *inner, last = zip(self.biases, self.weights, strict=True)
        count = len(self.columns)
        loudness = min(1, LOUD_COLUMNS / max(count, 1)) ** 0.5
        # Rows go last: the products are faster with the long axis there.
        plain = soft_clip(features.index_select(2, self.columns)).mT.expand(len(weight), -1, -1)
        hidden = torch.baddbmm(bias, loudness * weight[..., :count], plain)
        embedded = [self.numbers(features)] if self.numbers else []
        vectors = [each.mT for each in self.levels.vectors(features)] if self.levels else []
        embedded += [*vectors, pair_products(vectors)] if self.pairs else vectors
        if embedded:
            hidden = torch.baddbmm(hidden, weight[..., count:], torch.cat(embedded, dim=1))
        for widen, narrow in zip(inner[::2], inner[1::2], strict=True):
            units, gates = torch.baddbmm(*widen, hidden).chunk(2, dim=1)
            hidden = hidden + torch.baddbmm(*narrow, dropped(self, units.relu() * (1 + gates)))
        return torch.baddbmm(*last, hidden).mT.float()

    def first_output(self) -> "StackedResidual":
        """The same network without its other outputs."""
        weights, biases = (
            [*each[:-1], each[-1][:, :1].clone()] for each in (self.weights, self.biases)
        )
        return StackedResidual(self.columns, self.numbers, self.levels, weights, biases, self.pairs)

    def input_penalty(self) -> Tensor:
        return pruning_penalty(self.weights[0].norm(dim=1))

    def level_penalty(self) -> Tensor | float:
        return sum(table.square().sum() for table in self.levels.tables) if self.levels else 0.0


def pair_products(vectors: list[Tensor]) -> Tensor:
    """The sum over all pairs of their product, place by place (Rendle, 2010)."""
    stacked = torch.stack(vectors)
    return PAIR_SCALE * (stacked.sum(0).square() - stacked.square().sum(0)) / 2
