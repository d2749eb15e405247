"""The default learner: branches of several shapes, each fitted alone, then mixed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from ivdl_torch.learners.boosting import fit_trees
from ivdl_torch.learners.closed_form.branches import ClosedForms, fit_closed_forms
from ivdl_torch.learners.closed_form.levels import fit_levels
from ivdl_torch.learners.closed_form.pairs import fit_pairs
from ivdl_torch.learners.fit import Fit, out_of_fold
from ivdl_torch.learners.mixing import error_products, mix
from ivdl_torch.learners.neural.networks import fit_network
from ivdl_torch.learners.neural.recipes import EFFECT, LADDER, Recipe
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.probes import has_pattern
from ivdl_torch.learners.sums import total
from ivdl_torch.nn.bases import Expansion
from ivdl_torch.nn.stacked import Mixture
from ivdl_torch.rows import Regression, Targeted

CLOSED = ("constant", "linear", "additive", "sparse")
# What early stopping gains by having seen the held-out rows, in units of one row's noise.
OPTIMISM = 3
# In those units, what a network must gain in the last stretch of its training to earn a larger one.
STILL_LEARNING = 150
# The mixing prior's counts for the closed forms and each other branch. More keep a loser in longer.
CLOSED_COUNTS, STOPPED_COUNT = (0.1, 0.2, 0.2, 0.4), 0.2
# Lines gain favour as the mean's variance passes this, up to a factor, if columns are few.
UNSURE_MEAN, MOST_LEAN, FEW_COLUMNS = 0.005, 3, 6


@dataclass(frozen=True)
class Branches:
    """Competing fits of ``rows``: the closed forms, then the ``stopped`` ones under their kinds.

    The effects of a category's ``levels`` are added to every one.
    """

    rows: Regression
    forms: ClosedForms
    closed: nn.Module
    levels: nn.Module | None
    stopped: tuple[tuple[str, nn.Module], ...] = ()

    def plus(self, kind: str, members: nn.Module | None) -> "Branches":
        return self if members is None else replace(self, stopped=(*self.stopped, (kind, members)))

    def offset(self, part: Targeted) -> Tensor:
        if self.levels is None:
            return part["target"].new_zeros(self.rows.folds, len(part["target"]))
        return self.levels(part["features"][None])[..., 0]

    @cached_property
    def fit(self) -> Fit:
        """Their mix, without the stopped branches that got no share."""
        forms, modules = self.forms, [members for _, members in self.stopped]
        products, first = forms.products, len(forms.products)
        if modules or self.levels is not None:
            everything = Mixture(self.closed, None, [], modules, self.levels)
            optimism = np.repeat([0, OPTIMISM * forms.noise / 2], [first, len(modules)])
            products = held_out_products(self.rows, everything) + optimism + optimism[:, None]
        prior = pseudo_counts(forms.variance_of_mean, len(forms.dictionary.curves))[:first]
        others = [STOPPED_COUNT] * len(modules)
        shares = mix(products, forms.weight / forms.unit_weight, prior + others)
        named = dict(zip(CLOSED, shares[:first], strict=False))
        for (kind, _), share in zip(self.stopped, shares[first:], strict=True):
            named[kind] = named.get(kind, 0) + share
        used = [module for module, share in zip(modules, shares[first:], strict=True) if share]
        shares = [*shares[:first], *filter(None, shares[first:])]
        return Fit(
            Mixture(self.closed, None, shares, used, self.levels), choices={"branches": named}
        )


@torch.no_grad()
def held_out_products(rows: Regression, mixture: Mixture) -> np.ndarray:
    sums = total(rows, lambda part: error_products(mixture.branches(part["features"]), part), True)
    return sums.cpu().numpy()


def fit_auto(rows: Regression, training: Training | None = None, recipe: Recipe = EFFECT) -> Fit:
    """Mix the closed-form branches and, given ``training``, a small network."""
    return small_branches(rows, training, recipe).fit


def fit_growing(rows: Regression, training: Training) -> Fit:
    """As `fit_auto`, with trees and ever larger networks where the rows show more to learn."""
    branches = small_branches(rows, training, EFFECT)

    def errors(block: Targeted) -> Tensor:
        return (block["target"] - out_of_fold(branches.fit.members, block, rows.folds)).T

    if not (training.tangled or has_pattern(rows, errors)):
        return branches.fit
    units = branches.forms.weight / branches.forms.unit_weight
    for rung, recipe in enumerate(LADDER, 1):
        grown = training.grown(rung)
        branches = branches.plus("deep", fit_network(rows, grown, recipe, branches.levels).members)
        losses = [check["loss"] + check.get("hint", 0) for check in training.history[grown.stage]]
        if (losses[-2:][0] - losses[-1]) * units <= STILL_LEARNING * losses[-1]:
            break
    trees = fit_trees(rows, branches.offset, training.seed, rival=branches.fit.members)
    return branches.plus("trees", trees).fit


def small_branches(rows: Regression, training: Training | None, recipe: Recipe) -> Branches:
    forms = fit_closed_forms(rows, sharpen=training is not None)
    expansion = Expansion(forms.dictionary.basis, forms.coefficients.float())
    levels = None
    if rows.categories:
        best = int(forms.products.diagonal().argmin())
        levels = fit_levels(rows, lambda part: expansion(part["features"][None])[..., best])
        levels = levels if any(table.any() for table in levels.tables) else None
    branches = Branches(rows, forms, expansion, levels)
    if training is None or not forms.dictionary.curves:
        return branches
    if forms.has_edges:
        branches = replace(branches, closed=fit_pairs(rows, forms))
    return branches.plus("deep", fit_network(rows, training, recipe, levels).members)


def pseudo_counts(variance_of_mean: float, columns: int) -> list[float]:
    """The closed forms' mixing prior, for a target in units of the outcome's standard deviation.

    Where even the mean is uncertain, held-out errors cannot tell shapes apart and would pick the
    constant by chance. A few shrunken slopes are then the better bet; many slopes are not.
    """
    lean = min(variance_of_mean / UNSURE_MEAN, MOST_LEAN) * min(FEW_COLUMNS / max(columns, 1), 1)
    return np.add(CLOSED_COUNTS, [0, lean**2, 0, 0]).tolist()
