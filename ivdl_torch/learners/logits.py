"""The five outputs of the nuisance heads, and the regression that each head is."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ivdl_torch.learners.neural.modules import HEADS
from ivdl_torch.rows import Regression, Rows

Logistic = frozenset[str]


class Logits(nn.Module):
    """The five outputs of `NuisanceModule`: those of ``start``, corrected head by head.

    A correction gives all five outputs, of which its head takes its own, or else the one value
    that both values of z share.
    """

    def __init__(self, start: nn.Module, corrections: Mapping[str, nn.Module | None]) -> None:
        super().__init__()
        given = {head: module for head, module in corrections.items() if module is not None}
        self.start, self.corrections = start, nn.ModuleDict(given)

    def forward(self, features: Tensor) -> Tensor:
        outputs = self.start(features)
        values = {module: module(features) for module in set(self.corrections.values())}
        for head, module in self.corrections.items():
            first, is_shared = HEADS[head][1], values[module].shape[2] == 1
            own = slice(first, first + (1 if is_shared else z_values_of(head)))
            outputs[..., own] += values[module] if is_shared else values[module][..., own]
        return outputs


def logistic_heads(is_two_valued: bool) -> Logistic:
    """The heads that give a logit, for a treatment that has two values or more."""
    return frozenset({"propensity", "uptake"} if is_two_valued else {"propensity"})


def as_values(outputs: Tensor, logistic: Logistic) -> Tensor:
    """From the five outputs to π, μ₀, μ₁, p₀ and p₁, each on the first axis."""
    logit, outcome, outcome_gap, uptake, uptake_gap = outputs
    outcomes = [outcome - outcome_gap, outcome + outcome_gap]
    uptakes = [uptake - uptake_gap, uptake + uptake_gap]
    uptakes = [each.sigmoid() for each in uptakes] if "uptake" in logistic else uptakes
    return torch.stack([logit.sigmoid(), *outcomes, *uptakes])


def regression(rows: Rows, head: str) -> Regression:
    return rows.regression(lambda block: {"target": block[HEADS[head][0]].float()})


def z_values_of(head: str) -> int:
    return 1 if head == "propensity" else 2
