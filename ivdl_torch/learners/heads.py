"""The built-in nuisance heads: a closed-form start, then ever larger models that correct it."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from ivdl_torch.learners.boosting import fit_trees
from ivdl_torch.learners.closed_form.curves import SMOOTH_KNOTS
from ivdl_torch.learners.closed_form.gram import fold_sums, logistic_sums
from ivdl_torch.learners.closed_form.levels import fit_levels
from ivdl_torch.learners.closed_form.priors import Relevance
from ivdl_torch.learners.closed_form.screening import MOST_ROWS, screen
from ivdl_torch.learners.closed_form.shapes import Dictionary
from ivdl_torch.learners.neural.initial import initial_network
from ivdl_torch.learners.neural.input_scales import input_scales
from ivdl_torch.learners.neural.modules import HEADS, OUTPUTS, NuisanceModule, own_arm
from ivdl_torch.learners.neural.recipes import LADDER, NUISANCE, Recipe
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.sums import design_effect
from ivdl_torch.nn.bases import Expansion, Ramps, merge
from ivdl_torch.nn.embeddings import Levels
from ivdl_torch.rows import Block, Column, Regression, Rows, leave_out

# Rows for each Newton step of a logistic start. The early ones only have to come close.
NEWTON_ROWS = (2**13, 2**13, 2**13, 2**13, 2**15, MOST_ROWS)
RARE_SIDE = 10  # A side that is rarer than one row in so many needs more rows in proportion.
SCALE_ROWS = 2**15  # The nuisances have more signal than the effect, so fewer rows rank the inputs.


class Logits(nn.Module):
    """The five outputs of `NuisanceModule`: those of ``start``, corrected head by head.

    A correction gives all five outputs, of which its head takes its own, or else the one value
    that both arms share.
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
            own = slice(first, first + (1 if is_shared else arms_of(head)))
            outputs[..., own] += values[module] if is_shared else values[module][..., own]
        return outputs


def is_logit(block: Block, head: str) -> bool:
    return block[HEADS[head][0]].dtype == torch.bool


def as_values(outputs: Tensor, block: Block) -> Tensor:
    """From the five outputs to π, μ₀, μ₁, p₀ and p₁, each on the first axis."""
    logit, outcome, outcome_gap, uptake, uptake_gap = outputs
    outcomes = [outcome - outcome_gap, outcome + outcome_gap]
    uptakes = [uptake - uptake_gap, uptake + uptake_gap]
    uptakes = [each.sigmoid() for each in uptakes] if is_logit(block, "uptake") else uptakes
    return torch.stack([logit.sigmoid(), *outcomes, *uptakes])


def attempts(rows: Rows, heads: Sequence[str], training: Training) -> Iterator[nn.Module]:
    """Fits of the named heads, each costlier than the last. Stop asking when one will do."""
    start: nn.Module = merge([fit_start(regression(rows, head), head) for head in heads])
    if not rows.sample.shape[1]:
        yield start
        return
    levels = level_effects(start, rows, heads) if rows.categories else {}
    by_head = [input_scales(regression(rows, head), SCALE_ROWS) for head in heads]
    scales = torch.stack(by_head).amax(0)

    def with_network(start: nn.Module, recipe: Recipe, training: Training) -> Logits:
        plan = recipe.plan(rows, training)
        network = initial_network(rows, plan, OUTPUTS, training.generator(), scales)
        module = NuisanceModule(
            network, plan.schedule, start, heads, not is_logit(rows.first, "uptake")
        )
        names: list[Column] = ["features", "instrument", "treatment", "outcome", "weight"]
        training.run(module, rows, names, plan.batch_size)
        return Logits(start, module.best).to(rows.device)

    yield with_network(Logits(start, levels), NUISANCE, training)
    # A larger network would spend its steps on undoing the additive start's noise.
    flat = merge([fit_start(regression(rows.narrow(0), head), head) for head in heads])
    for rung, recipe in enumerate(LADDER, 1):
        grown = with_network(Logits(flat, levels), recipe, training.grown(rung))
        yield with_trees(grown, rows, heads, training.seed)


def level_effects(start: nn.Module, rows: Rows, heads: Sequence[str]) -> dict[str, Levels]:
    """Where the instrument follows a category, the outcome's level effects are not shrunk.

    Shrunk, their errors would lean the same way as the propensity's, and the product is bias.
    """
    levels = {}
    tilts: list[bool] = []
    for head in heads:
        given = regression(rows, head), partial(predict, start, head)
        unshrunk = tilts if head == "outcome" else ()
        levels[head] = fit_levels(*given, is_logit(rows.first, head), unshrunk)
        if head == "propensity":
            tilts = [bool(table.flatten(1).any(1).all()) for table in levels[head].tables]
    return levels


def with_trees(start: nn.Module, rows: Rows, heads: Sequence[str], seed: int) -> Logits:
    given = {head: (regression(rows, head), partial(predict, start, head)) for head in heads}
    trees = {head: fit_trees(*given[head], seed, is_logit(rows.first, head)) for head in heads}
    return Logits(start, trees)


def predict(logits: nn.Module, head: str, part: Block) -> Tensor:
    return own_arm(logits(part["features"][None]).unbind(2), part["instrument"], head)


def fit_start(rows: Regression, head: str) -> Expansion:
    """An additive model of one head, written into that head's outputs."""
    first, arms = HEADS[head][1], arms_of(head)
    unit_weight = design_effect(rows)
    dictionary = Dictionary.of(rows, screen(rows, unit_weight, arms), SMOOTH_KNOTS)
    relevance = Relevance(dictionary.lines() + dictionary.bends(), unit_weight, arms)
    if not is_logit(rows.first, head):
        sums = fold_sums(rows, dictionary.basis, arms)
        by_arm = relevance.solve(leave_out(sums.transpose(0, 1)).transpose(0, 1))
    else:
        by_arm = fit_logistic(rows, dictionary.basis, relevance, arms)
    coefficients = by_arm.new_zeros(*by_arm.shape[1:], OUTPUTS)
    coefficients[..., first] = by_arm.mean(0)
    if arms == 2:
        coefficients[..., first + 1] = (by_arm[1] - by_arm[0]) / 2
    return Expansion(dictionary.basis, coefficients.float())


def fit_logistic(rows: Regression, basis: Ramps, relevance: Relevance, arms: int) -> Tensor:
    """Newton steps from each arm's mean. Returns logits' coefficients for each arm."""
    sums = fold_sums(rows, lambda features: features.new_ones(features.shape[:2])[:, None], arms)
    weight, hits = leave_out(sums[..., 0, :].transpose(0, 1)).permute(2, 1, 0)
    logit = torch.logit((hits + 1e-3) / (weight + 2e-3))
    coefficients = nn.functional.pad(logit[..., None], (0, len(basis.column) - 1))
    share = rows.mean(lambda block: block["instrument"])
    for count in NEWTON_ROWS:
        subset = rows.head(max(count, round(count / (RARE_SIDE * min(share, 1 - share)))))
        sums = logistic_sums(subset, basis, coefficients)
        coefficients = relevance.solve(sums, rounds=2, logistic=True)
    return coefficients


def regression(rows: Rows, head: str) -> Regression:
    return rows.regression(lambda block: {"target": block[HEADS[head][0]].float()})


def arms_of(head: str) -> int:
    return 1 if head == "propensity" else 2
