"""The built-in nuisance heads: a closed-form start, then ever larger models that correct it."""

from collections.abc import Collection, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor, nn

from ivdl_torch.learners.closed_form.cells import fit_cells, likeliest_cells
from ivdl_torch.learners.closed_form.curves import SMOOTH_KNOTS
from ivdl_torch.learners.closed_form.gram import fold_sums, logistic_sums
from ivdl_torch.learners.closed_form.levels import fit_levels
from ivdl_torch.learners.closed_form.priors import Relevance
from ivdl_torch.learners.closed_form.screening import MOST_ROWS, screen
from ivdl_torch.learners.closed_form.shapes import Dictionary
from ivdl_torch.learners.fit import all_outputs, out_of_fold
from ivdl_torch.learners.logits import Logistic, Logits, regression, z_values_of
from ivdl_torch.learners.neural.initial import initial_network
from ivdl_torch.learners.neural.input_scales import input_scales
from ivdl_torch.learners.neural.modules import HEADS, OUTPUTS, NuisanceModule, at_own_z
from ivdl_torch.learners.neural.recipes import NUISANCE, Recipe
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.sample import Sample
from ivdl_torch.learners.sums import design_effect, newton_step
from ivdl_torch.nn.bases import Expansion, Ramps, merge
from ivdl_torch.nn.embeddings import Levels
from ivdl_torch.rows import Block, Column, Regression, Rows, leave_out

# Rows for each Newton step of a logistic start. The early ones only have to come close.
NEWTON_ROWS = (2**13, 2**13, 2**13, 2**13, 2**15, MOST_ROWS)
RARE_VALUE = 10  # A z that is rarer than one row in so many needs more rows in proportion.
SCALE_ROWS = 2**15  # The nuisances have more signal than the effect, so fewer rows rank the inputs.
CELL_ROWS = 2**19  # Every member's predictions for these are kept while the cells are fitted.


class Heads:
    """Fits the named heads. Each model gives the five outputs of `NuisanceModule`.

    Those that are ``plain`` start from a constant, so the network learns all of their shape.
    """

    def __init__(
        self, rows: Rows, names: Sequence[str], logistic: Logistic, plain: Collection[str] = ()
    ) -> None:
        self.rows, self.names, self.logistic = rows, names, logistic
        self.additive = self._start(plain)
        others = [head for head in names if head not in plain] if rows.categories else []
        self.levels = level_effects(self.additive, rows, others, logistic)

    def closed(self) -> nn.Module:
        return Logits(self.additive, self.levels)

    def small(self, training: Training) -> nn.Module:
        if not self.rows.sample.shape[1]:
            return self.additive
        return self._with_network(self.additive, NUISANCE, training)

    def larger(self, recipe: Recipe, training: Training) -> nn.Module:
        """From a flat start, or the network would spend its steps on undoing an additive one."""
        network = self._with_network(self._start(self.names), recipe, training)
        return with_cells(network, self.rows.head(CELL_ROWS), self.names, self.logistic)

    @cached_property
    def _scales(self) -> Tensor:
        by_head = [input_scales(regression(self.rows, head), SCALE_ROWS) for head in self.names]
        return torch.stack(by_head).amax(0)

    def _start(self, flat: Collection[str]) -> nn.Module:
        """An additive model of each head, or a constant for those that are ``flat``."""
        seen = {head: self.rows.narrow(0) if head in flat else self.rows for head in self.names}
        return merge([fit_start(regression(seen[h], h), h, h in self.logistic) for h in self.names])

    def _with_network(self, start: nn.Module, recipe: Recipe, training: Training) -> Logits:
        rows, start = self.rows, Logits(start, self.levels)
        plan, dose = recipe.plan(rows, training), "uptake" not in self.logistic
        network = initial_network(rows, plan, OUTPUTS, training, self._scales)
        module = NuisanceModule(network, plan.schedule, start, self.names, dose)
        columns: list[Column] = ["features", "instrument", "treatment", "outcome", "weight"]
        training.run(module, rows, columns, plan.batch_size)
        return Logits(start, module.best).to(rows.device)


def level_effects(
    start: nn.Module, rows: Rows, heads: Sequence[str], logistic: Logistic
) -> dict[str, Levels]:
    """Where the instrument follows a category, the outcome's level effects are not shrunk.

    Shrunk, their errors would lean the same way as the propensity's, and the product is bias.
    """
    levels = {}
    tilts: list[bool] = []
    for head in heads:
        given = regression(rows, head), partial(predict, start, head)
        unshrunk = tilts if head == "outcome" else ()
        levels[head] = fit_levels(*given, head in logistic, unshrunk)
        if head == "propensity":
            tilts = [bool(table.flatten(1).any(1).all()) for table in levels[head].tables]
    return levels


def with_cells(
    network: nn.Module, rows: Rows, heads: Sequence[str], logistic: Logistic
) -> nn.Module:
    """With the effects of fine cells, where the network's held-out errors show any."""

    def held_out_errors(block: Block) -> Tensor:
        """Of π and μ, since cells bias an average only where both miss them."""
        outputs, errors = out_of_fold(network, block, rows.folds).unbind(), []
        for head in [head for head in heads if head != "uptake"] or heads:
            given = at_own_z(outputs, block["instrument"], head), block[HEADS[head][0]].float()
            errors.append(newton_step(*given, head in logistic)[0])
        return torch.stack(errors, dim=1)

    sample = Sample.of(rows, held_out_errors)
    if sample is None or not (cells := rows.agree(likeliest_cells(sample, sample.values))):
        return network

    def effects(head: str) -> nn.Module | None:
        with rows.aside(lambda block: {"target": predict(network, head, block).T}) as kept:
            given = regression(rows, head), lambda block: kept(block, "target").T
            return fit_cells(*given, cells, head in logistic)

    return Logits(network, {head: effects(head) for head in heads})


def predict(logits: nn.Module, head: str, block: Block) -> Tensor:
    return at_own_z(all_outputs(logits, block).unbind(), block["instrument"], head)


def fit_start(rows: Regression, head: str, is_logistic: bool) -> Expansion:
    """An additive model of one head, written into that head's outputs."""
    first, z_values = HEADS[head][1], z_values_of(head)
    unit_weight = design_effect(rows)
    dictionary = Dictionary.of(rows, screen(rows, unit_weight, z_values), SMOOTH_KNOTS)
    relevance = Relevance(dictionary.lines() + dictionary.bends(), unit_weight, z_values)
    if not is_logistic:
        sums = fold_sums(rows, dictionary.basis, z_values)
        by_z = relevance.solve(leave_out(sums.transpose(0, 1)).transpose(0, 1))
    else:
        by_z = fit_logistic(rows, dictionary.basis, relevance, z_values)
    coefficients = by_z.new_zeros(*by_z.shape[1:], OUTPUTS)
    coefficients[..., first] = by_z.mean(0)
    if z_values == 2:
        coefficients[..., first + 1] = (by_z[1] - by_z[0]) / 2
    return Expansion(dictionary.basis, coefficients.float())


def fit_logistic(rows: Regression, basis: Ramps, relevance: Relevance, z_values: int) -> Tensor:
    """The logit's coefficients at each value of z, by Newton steps from the mean there."""
    sums = fold_sums(
        rows, lambda features: features.new_ones(features.shape[:2])[:, None], z_values
    )
    weight, hits = leave_out(sums[..., 0, :].transpose(0, 1)).permute(2, 1, 0)
    logit = torch.logit((hits + 1e-3) / (weight + 2e-3))
    coefficients = nn.functional.pad(logit[..., None], (0, len(basis.column) - 1))
    share = rows.mean(lambda block: block["instrument"])
    for count in NEWTON_ROWS:
        subset = rows.head(max(count, round(count / (RARE_VALUE * min(share, 1 - share)))))
        sums = logistic_sums(subset, basis, coefficients)
        coefficients = relevance.solve(sums, rounds=2, logistic=True)
    return coefficients
