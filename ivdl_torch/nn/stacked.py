"""Networks trained by gradient descent, all folds in one pass."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor, nn


class StackedMLP(nn.Module):
    """Multilayer perceptrons that softly clip their inputs.

    ``weights[i]`` has shape ``(members, inputs, outputs)`` and ``biases[i]`` has shape
    ``(members, 1, outputs)``. ``scales``, ``(members, inputs)``, multiplies the inputs and is not
    trained, so it sets how fast each one is learnt. The outputs of ``embedding``, a fixed stacked
    module, are inputs too.
    """

    dropout = 0.0  # It acts only in training, so it is no part of the state.

    def __init__(
        self,
        weights: Iterable[Tensor],
        biases: Iterable[Tensor],
        scales: Tensor,
        embedding: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.weights, self.biases = dense_parameters(weights), dense_parameters(biases)
        self.scales = nn.Buffer(scales.contiguous())
        self.embedding = embedding

    @classmethod
    def initial(
        cls,
        members: int,
        sizes: Sequence[int],
        generator: torch.Generator | None = None,
        scales: Tensor | None = None,
        embedding: nn.Module | None = None,
    ) -> Self:
        """Random members with layers of the given sizes, inputs first. They start at zero."""

        def uniform(*shape: int) -> Tensor:
            return 2 * torch.rand(members, *shape, generator=generator, dtype=torch.float32) - 1

        scales = torch.ones(members, sizes[0]).float() if scales is None else scales.cpu()
        scales = scales / scales.amax(1, keepdim=True).clamp(min=1e-6)
        shapes = list(pairwise(sizes))
        weights = [2 * uniform(inputs, outputs) / inputs**0.5 for inputs, outputs in shapes]
        biases = [uniform(1, outputs) / 2 for _, outputs in shapes]
        weights[0] *= scales.square().mean(1).clamp(min=1e-6).rsqrt()[:, None, None]
        weights[-1].zero_()
        biases[-1].zero_()
        return cls(weights, biases, scales, embedding)

    def forward(self, features: Tensor) -> Tensor:
        (first, *weights), (bias, *biases) = self.weights, self.biases
        # Rows go last: the products are faster with the long axis there.
        hidden = soft_clip(features).mT.expand(len(first), -1, -1)
        if self.embedding is not None:
            hidden = torch.cat([hidden, self.embedding(features).mT.clamp(-4, 4)], dim=1)
        hidden = torch.baddbmm(bias.mT, first.mT * self.scales[:, None], hidden)
        for weight, bias in zip(weights, biases, strict=True):
            hidden = torch.baddbmm(bias.mT, weight.mT, dropped(self, nn.functional.silu(hidden)))
        return hidden.mT.float()

    def first_output(self) -> "StackedMLP":
        """The same network without its other outputs."""
        return self.output(0)

    def output(self, place: int) -> "StackedMLP":
        own = slice(place, place + 1)
        weights, biases = ([*each[:-1], each[-1][..., own]] for each in (self.weights, self.biases))
        return StackedMLP(weights, biases, self.scales, self.embedding)

    def input_penalty(self) -> Tensor:
        return pruning_penalty(self.weights[0].norm(dim=2))


class Copies(nn.Module):
    """Ordinary modules, each mapping ``(rows, columns)`` to a row's values, as the members."""

    def __init__(self, members: Iterable[nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy scatters a recurrent layer's weights, which cuDNN would gather at every call."""
        super().__setstate__(state)
        for layer in self.modules():
            if isinstance(layer, nn.RNNBase):
                layer.flatten_parameters()

    def forward(self, features: Tensor) -> Tensor:
        shares = features.expand(len(self.members), -1, -1)
        outputs = [member(shares[index]) for index, member in enumerate(self.members)]
        stacked = torch.stack(outputs).float()
        return stacked if stacked.ndim == 3 else stacked.reshape(*shares.shape[:2], 1)


class Rescaled(nn.Module):
    """``center + scale * output``, turned from a logit into a chance if ``logistic``."""

    def __init__(self, inner: nn.Module, center: float, scale: float, logistic: bool) -> None:
        super().__init__()
        self.inner, self.center, self.scale, self.logistic = inner, center, scale, logistic

    def forward(self, features: Tensor) -> Tensor:
        output = self.center + self.scale * self.inner(features)
        return output.sigmoid() if self.logistic else output


class Mixture(nn.Module):
    """A convex mix of the outputs of ``closed``, ``deep`` and ``further``, plus an ``offset``.

    Only models of format 1 have a ``deep``.
    """

    def __init__(
        self,
        closed: nn.Module,
        deep: nn.Module | None,
        shares: Sequence[float],
        further: Iterable[nn.Module] = (),
        offset: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.closed, self.deep, self.shares = closed, deep, list(shares)
        self.further, self.offset = nn.ModuleList(further), offset

    def branches(self, features: Tensor) -> Tensor:
        parts = [part for part in (self.closed, self.deep, *self.further) if part is not None]
        outputs = torch.cat([part(features) for part in parts], dim=2)
        return outputs if self.offset is None else outputs + self.offset(features)

    def mixed(self, branches: Tensor) -> Tensor:
        terms = (share * each for share, each in zip(self.shares, branches.unbind(2), strict=True))
        return sum(terms, start=next(terms))[..., None]

    def forward(self, features: Tensor) -> Tensor:
        return self.mixed(self.branches(features))


def dropped(network: Any, units: Tensor) -> Tensor:
    """The hidden units under the network's dropout."""
    is_on = network.dropout and network.training
    return nn.functional.dropout(units, network.dropout) if is_on else units


def dense_parameters(tensors: Iterable[Tensor]) -> nn.ParameterList:
    """Parameters that are dense in memory.

    A fused optimiser walks through memory in order, so on a slice it would move other weights.
    """
    return nn.ParameterList(each.detach().contiguous() for each in tensors)


def pruning_penalty(strengths: Tensor) -> Tensor:
    """Concave in how strongly each input is wired in, so it prunes without shrinking much."""
    return (strengths + 0.01).sqrt().sum()


def soft_clip(features: Tensor, limit: float = 4.0) -> Tensor:
    """Nearly the identity on robustly scaled values, and never beyond ``limit``."""
    features = features.clamp(-1e6, 1e6)
    return features * (1 + (features / limit).square()).rsqrt()
