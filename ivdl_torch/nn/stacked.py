"""Networks trained by gradient descent, all folds in one pass."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor, nn


class StackedMLP(nn.Module):
    """Multilayer perceptrons that softly clip their inputs.

    ``weights[i]`` has shape ``(members, inputs, outputs)`` and ``biases[i]`` has shape
    ``(members, 1, outputs)``.
    """

    def __init__(self, weights: Iterable[Tensor], biases: Iterable[Tensor]) -> None:
        super().__init__()
        self.weights = nn.ParameterList(weights)
        self.biases = nn.ParameterList(biases)

    @classmethod
    def initial(cls, members: int, sizes: Sequence[int], generator: torch.Generator) -> Self:
        """Random members with layers of the given sizes, inputs first. They start at zero."""

        def uniform(*shape: int) -> Tensor:
            return 2 * torch.rand(members, *shape, generator=generator) - 1

        shapes = list(pairwise(sizes))
        weights = [uniform(inputs, outputs) / max(inputs, 1) ** 0.5 for inputs, outputs in shapes]
        biases = [uniform(1, outputs) / 2 for _, outputs in shapes]
        weights[-1].zero_()
        biases[-1].zero_()
        return cls(weights, biases)

    def forward(self, features: Tensor) -> Tensor:
        hidden = soft_clip(features).expand(self.weights[0].shape[0], -1, -1)
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = torch.baddbmm(bias, nn.functional.silu(hidden) if layer else hidden, weight)
        return hidden.float()

    def input_norms(self) -> Tensor:
        """Shape ``(members, inputs)``: how strongly each input is wired in."""
        return self.weights[0].norm(dim=2)


class Copies(nn.Module):
    """Ordinary modules, each mapping ``(rows, columns)`` to one value a row, as the members."""

    def __init__(self, members: Iterable[nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)

    def forward(self, features: Tensor) -> Tensor:
        shares = features.expand(len(self.members), -1, -1)
        outputs = [member(shares[index]) for index, member in enumerate(self.members)]
        return torch.stack(outputs).reshape(len(outputs), features.shape[1], 1).float()


class Rescaled(nn.Module):
    """``center + scale * output``, turned from a logit into a chance if ``logistic``."""

    def __init__(self, inner: nn.Module, center: float, scale: float, logistic: bool) -> None:
        super().__init__()
        self.inner, self.center, self.scale, self.logistic = inner, center, scale, logistic

    def forward(self, features: Tensor) -> Tensor:
        output = self.center + self.scale * self.inner(features)
        return output.sigmoid() if self.logistic else output


class Mixture(nn.Module):
    """A convex mix of branches, which are the outputs of ``parts`` side by side."""

    def __init__(self, parts: Iterable[nn.Module], shares: Sequence[float]) -> None:
        super().__init__()
        self.parts, self.shares = nn.ModuleList(parts), list(shares)

    def branches(self, features: Tensor) -> Tensor:
        return torch.cat([part(features) for part in self.parts], dim=2)

    def forward(self, features: Tensor) -> Tensor:
        return (self.branches(features) @ features.new_tensor(self.shares))[..., None]


def soft_clip(features: Tensor, limit: float = 4.0) -> Tensor:
    """Nearly the identity on robustly scaled values, and never beyond ``limit``."""
    features = features.clamp(-1e6, 1e6)
    return features * (1 + (features / limit).square()).rsqrt()
