"""The paper's three measures, and the weighted mean that training tracks."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

__all__ = ["EffectError", "RuleValue", "SignAccuracy"]


class RowMean(Metric):
    """A weighted mean over rows, summed in double precision."""

    full_state_update = False
    total: Tensor
    weight: Tensor

    def __init__(self, **kwargs: object) -> None:
        super().__init__(**kwargs)
        for name in ("total", "weight"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def add(self, values: Tensor, weight: Tensor | None = None) -> None:
        weight = torch.ones_like(values) if weight is None else weight
        self.total += (weight * values).sum(dtype=torch.float64)
        self.weight += weight.sum(dtype=torch.float64)

    update: Any = add

    def compute(self) -> Tensor:
        return self.total / self.weight


class EffectError(RowMean):
    """Mean squared error of estimated effects against true ones."""

    higher_is_better = False

    def update(self, estimate: Tensor, effect: Tensor) -> None:
        _check_shapes(estimate, effect)
        self.add((estimate - effect).square())


class SignAccuracy(RowMean):
    """Share of rows where treating on a positive estimate is the right decision."""

    higher_is_better = True

    def update(self, estimate: Tensor, effect: Tensor) -> None:
        _check_shapes(estimate, effect)
        self.add(((estimate > 0) == (effect > 0)).double())


class RuleValue(RowMean):
    """Mean outcome when the rows with a positive estimate are treated.

    ``untreated`` is each row's expected outcome without the treatment.
    """

    higher_is_better = True

    def update(self, estimate: Tensor, effect: Tensor, untreated: Tensor) -> None:
        _check_shapes(estimate, effect, untreated)
        self.add(untreated + effect * (estimate > 0))


def _check_shapes(*tensors: Tensor) -> None:
    # A column against a vector would broadcast to a square and give a plausible wrong mean.
    shapes = [tuple(tensor.shape) for tensor in tensors]
    if len(set(shapes)) > 1:
        raise ValueError(f"The tensors must have one shape, not {shapes}.")
