"""The built-in nuisance heads: a penalised closed-form start, then a network that corrects it."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ivdl_torch.data.folds import leave_out
from ivdl_torch.data.rows import Rows
from ivdl_torch.learners.curves import SMOOTH_KNOTS
from ivdl_torch.learners.gram import design_effect, fold_sums, logistic_sums
from ivdl_torch.learners.inputs import input_scales
from ivdl_torch.learners.modules import HEADS, NuisanceModule
from ivdl_torch.learners.recipes import NUISANCE
from ivdl_torch.learners.screening import MOST_ROWS, screen
from ivdl_torch.learners.shapes import Dictionary
from ivdl_torch.learners.shrinkage import Relevance
from ivdl_torch.learners.trainer import Training
from ivdl_torch.nn.bases import Expansion, Ramps, merge
from ivdl_torch.nn.stacked import StackedMLP

OUTPUTS = 5
# Rows for each Newton step of a logistic start. The early ones only have to come close.
NEWTON_ROWS = (2**13, 2**13, 2**13, 2**13, 2**15, MOST_ROWS)


class Heads(nn.Module):
    """Gives π, μ₀, μ₁, p₀ and p₁. Each head has the network from its own best step."""

    def __init__(self, start: nn.Module, networks: dict[str, nn.Module]) -> None:
        super().__init__()
        self.start, self.networks = start, nn.ModuleDict(networks)

    def forward(self, features: Tensor) -> Tensor:
        outputs = self.start(features)
        corrections = {network: network(features) for network in set(self.networks.values())}
        for head, network in self.networks.items():
            own = slice(HEADS[head][1], HEADS[head][1] + arms_of(head))
            outputs[..., own] += corrections[network][..., own]
        logit, outcome, outcome_gap, uptake, uptake_gap = outputs.unbind(2)
        outcomes = [outcome - outcome_gap, outcome + outcome_gap]
        uptakes = [(uptake - uptake_gap).sigmoid(), (uptake + uptake_gap).sigmoid()]
        return torch.stack([logit.sigmoid(), *outcomes, *uptakes], dim=1).mT


def fit_heads(rows: Rows, heads: Sequence[str], training: Training) -> Heads:
    start = merge([fit_start(regression(rows, head), head) for head in heads])
    if not rows.sample.shape[1]:
        return Heads(start, {})
    plan = NUISANCE.plan(rows, training)
    sizes = [rows.sample.shape[1], *plan.hidden, OUTPUTS]
    scales = torch.stack([input_scales(regression(rows, head), 2**15) for head in heads]).amax(0)
    network = StackedMLP.initial(rows.folds, sizes, training.generator(), scales)
    module = NuisanceModule(network, plan.schedule, start, heads)
    names = ["features", "instrument", "treatment", "outcome", "weight"]
    training.run(module, rows, names, plan.batch_size)
    return Heads(start, module.best).to(rows.device)


def fit_start(rows: Rows, head: str) -> Expansion:
    """An additive model of one head, written into that head's outputs."""
    first, arms = HEADS[head][1], arms_of(head)
    unit_weight = design_effect(rows)
    dictionary = Dictionary.of(rows, screen(rows, unit_weight, arms), SMOOTH_KNOTS)
    relevance = Relevance(dictionary.lines() + dictionary.bends(), unit_weight, arms)
    if head == "outcome":
        sums = fold_sums(rows, dictionary.basis, arms)
        by_arm = relevance.solve(leave_out(sums.transpose(0, 1)).transpose(0, 1))
    else:
        by_arm = fit_logistic(rows, dictionary.basis, relevance, arms)
    coefficients = by_arm.new_zeros(*by_arm.shape[1:], OUTPUTS)
    coefficients[..., first] = by_arm.mean(0)
    if arms == 2:
        coefficients[..., first + 1] = (by_arm[1] - by_arm[0]) / 2
    return Expansion(dictionary.basis, coefficients.float())


def fit_logistic(rows: Rows, basis: Ramps, relevance: Relevance, arms: int) -> Tensor:
    """Newton steps from each arm's mean. Returns logits' coefficients for each arm."""
    sums = fold_sums(rows, lambda features: features.new_ones(features.shape[:2])[:, None], arms)
    weight, hits = leave_out(sums[..., 0, :].transpose(0, 1)).permute(2, 1, 0)
    logit = torch.logit((hits + 1e-3) / (weight + 2e-3))
    coefficients = nn.functional.pad(logit[..., None], (0, len(basis.column) - 1))
    # A rare instrument value needs more rows before it is seen often enough.
    share = rows.mean(lambda block: block["instrument"])
    for count in NEWTON_ROWS:
        subset = rows.head(max(count, round(count / (10 * min(share, 1 - share)))))
        sums = logistic_sums(subset, basis, coefficients)
        coefficients = relevance.solve(sums, rounds=2, logistic=True)
    return coefficients


def regression(rows: Rows, head: str) -> Rows:
    return rows.view(lambda block: {"target": block[HEADS[head][0]].float()})


def arms_of(head: str) -> int:
    return 1 if head == "propensity" else 2
