"""Fixed expansions of the features, and the linear model over one.

A basis maps ``(stack, rows, columns)`` to ``(stack, terms, rows)``. Its first term is 1.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


class Identity(nn.Module):
    """The features as they are."""

    def forward(self, features: Tensor) -> Tensor:
        return with_constant(features.mT.double())


class Ramps(nn.Module):
    """Terms that follow one column from ``low`` to ``high`` and are flat outside, less ``center``.

    Consecutive ramps add up to any piecewise-linear curve that is bounded beyond the data.
    """

    def __init__(self, column: Tensor, low: Tensor, high: Tensor, center: Tensor) -> None:
        super().__init__()
        self.column, self.low, self.high, self.center = map(nn.Buffer, (column, low, high, center))

    def forward(self, features: Tensor) -> Tensor:
        # The constant is column 0 here, and the first ramp. One gather is the only copy.
        terms = with_constant(features.mT).index_select(1, self.column)
        terms.clamp_(min=self.low[:, None]).clamp_(max=self.high[:, None])
        return terms.sub_(self.center[:, None])


class Gaussians(nn.Module):
    """A Gaussian kernel around each landmark."""

    def __init__(self, landmarks: Tensor, bandwidth: float) -> None:
        super().__init__()
        self.landmarks = nn.Buffer(landmarks)
        self.bandwidth = bandwidth

    def forward(self, features: Tensor) -> Tensor:
        distance = squared_distance(self.landmarks, features.double())
        return with_constant(torch.exp(distance / (-2 * self.bandwidth**2)))


class Expansion(nn.Module):
    """A basis times ``coefficients`` of shape ``(members, terms, outputs)``."""

    def __init__(self, basis: nn.Module, coefficients: Tensor) -> None:
        super().__init__()
        self.basis = basis
        self.coefficients = nn.Buffer(coefficients)

    def forward(self, features: Tensor) -> Tensor:
        terms = self.basis(features)
        coefficients = self.coefficients.to(terms.dtype).mT
        members, outputs, width = coefficients.shape
        if terms.shape[0] == 1:
            stacked = coefficients.reshape(members * outputs, width) @ terms[0]
            return stacked.reshape(members, outputs, terms.shape[2]).mT.float()
        return (coefficients @ terms).mT.float()


class Paired(nn.Module):
    """Takes the last outputs of ``inner`` as curves, and adds their products to the one before.

    ``weights`` has shape ``(members, 1 + curves, 1 + curves)``; the first factor is the constant.
    """

    def __init__(self, inner: nn.Module, weights: Tensor) -> None:
        super().__init__()
        self.inner = inner
        self.weights = nn.Buffer(weights)

    def split(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The other outputs and the factors, each with the rows last."""
        outputs, count = self.inner(features).mT, self.weights.shape[1] - 1
        return outputs[:, :-count], with_constant(outputs[:, -count:].clamp(-6, 6))

    def forward(self, features: Tensor) -> Tensor:
        outputs, factors = self.split(features)
        pairs = (self.weights @ factors * factors).sum(1, keepdim=True)
        return torch.cat([outputs[:, :-1], outputs[:, -1:] + pairs], dim=1).mT


def merge(expansions: Sequence[Expansion]) -> Expansion:
    """The sum of several expansions over ramps, as one."""
    buffers = zip(*(each.basis.buffers() for each in expansions), strict=True)
    coefficients = torch.cat([each.coefficients for each in expansions], dim=1)
    return Expansion(Ramps(*map(torch.cat, buffers)), coefficients)


def with_constant(terms: Tensor) -> Tensor:
    return torch.cat([terms.new_ones(terms.shape[0], 1, terms.shape[2]), terms], dim=1)


def squared_distance(left: Tensor, right: Tensor) -> Tensor:
    """Between the rows of ``(..., m, columns)`` and of ``(..., n, columns)``: ``(..., m, n)``."""
    norms = left.square().sum(-1)[..., :, None] + right.square().sum(-1)[..., None, :]
    # Older ONNX runtimes fuse a bare transpose with the product, into a kernel that lacks doubles.
    return (norms + 2 * left @ -right.mT).clamp(min=0)
