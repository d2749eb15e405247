"""The default learner: branches of several shapes, each fitted alone, then mixed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from ivdl_torch.learners.closed_form.branches import ClosedForms, fit_closed_forms
from ivdl_torch.learners.closed_form.levels import fit_levels
from ivdl_torch.learners.closed_form.pairs import fit_pairs
from ivdl_torch.learners.fit import Fit, all_outputs, out_of_fold
from ivdl_torch.learners.growing import grow, has_more_to_learn
from ivdl_torch.learners.mixing import error_products, mix
from ivdl_torch.learners.neural.networks import fit_network
from ivdl_torch.learners.neural.recipes import EFFECT, Recipe
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.sums import total
from ivdl_torch.nn.bases import Expansion
from ivdl_torch.nn.stacked import Mixture
from ivdl_torch.rows import Regression, Targeted

CLOSED = ("constant", "linear", "additive", "sparse")
# What early stopping gains by having seen the held-out rows, in units of one row's noise.
OPTIMISM = 3
# In those units, what a larger network must gain to have paid.
WORTHWHILE = 50
# The mixing prior's counts for the closed forms and each network. More keep a loser in longer.
CLOSED_COUNTS, NETWORK_COUNT = (0.1, 0.2, 0.2, 0.4), 0.2
# Lines gain favour as the mean's variance passes this, up to a factor, if columns are few.
UNSURE_MEAN, MOST_LEAN, FEW_COLUMNS = 0.005, 3, 6


@dataclass(frozen=True)
class Branches:
    """Competing fits of ``rows``: the closed forms, then some ``networks``.

    The effects of a category's ``levels`` are added to every one.
    """

    rows: Regression
    forms: ClosedForms
    closed: nn.Module
    levels: nn.Module | None
    networks: tuple[nn.Module, ...] = ()

    def plus(self, network: nn.Module) -> "Branches":
        return replace(self, networks=(*self.networks, network))

    @property
    def units(self) -> float:
        return self.forms.weight / self.forms.unit_weight

    @cached_property
    def products(self) -> np.ndarray:
        """Of the branches' held-out errors."""
        forms, modules = self.forms, self.networks
        if not modules and self.levels is None:
            return forms.products
        everything = Mixture(self.closed, None, [], modules, self.levels)
        optimism = np.repeat([0, OPTIMISM * forms.noise / 2], [len(forms.products), len(modules)])
        return held_out_products(self.rows, everything) + optimism + optimism[:, None]

    @cached_property
    def shares(self) -> list[float]:
        forms = self.forms
        prior = pseudo_counts(forms.variance_of_mean, len(forms.dictionary.curves))
        prior = prior[: len(forms.products)] + [NETWORK_COUNT] * len(self.networks)
        return mix(self.products, self.units, prior)

    @property
    def loss(self) -> float:
        """The mix's held-out sum of squares."""
        return float(self.shares @ self.products @ self.shares)

    @cached_property
    def fit(self) -> Fit:
        """Their mix, without the networks that got no share."""
        first = len(self.forms.products)
        closed, deep = self.shares[:first], self.shares[first:]
        named = dict(zip(CLOSED, closed, strict=False)) | ({"deep": sum(deep)} if deep else {})
        used = [network for network, share in zip(self.networks, deep, strict=True) if share]
        mixture = Mixture(self.closed, None, [*closed, *filter(None, deep)], used, self.levels)
        return Fit(mixture, choices={"branches": named})


@torch.no_grad()
def held_out_products(rows: Regression, mixture: Mixture) -> np.ndarray:
    sums = total(rows, lambda part: error_products(mixture.branches(part["features"]), part), True)
    return sums.cpu().numpy()


def fit_auto(rows: Regression, training: Training | None = None, recipe: Recipe = EFFECT) -> Fit:
    """Mix the closed-form branches and, given ``training``, a small network."""
    return small_branches(rows, training, recipe).fit


def fit_growing(rows: Regression, training: Training) -> Fit:
    """As `fit_auto`, with ever larger networks where the rows show more to learn."""
    branches = small_branches(rows, training, EFFECT)
    levels = branches.levels

    def errors(block: Targeted) -> Tensor:
        return (block["target"] - out_of_fold(branches.fit.members, block, rows.folds)).T

    def add_network(recipe: Recipe, training: Training) -> bool:
        nonlocal branches
        before = branches.loss
        branches = branches.plus(fit_network(rows, training, recipe, levels).members)
        return rows.agree((before - branches.loss) * branches.units > WORTHWHILE * branches.loss)

    if training.tangled or has_more_to_learn(rows, errors, training):
        grow(add_network, training)
    return branches.fit


def small_branches(rows: Regression, training: Training | None, recipe: Recipe) -> Branches:
    forms = fit_closed_forms(rows, sharpen=training is not None)
    expansion = Expansion(forms.dictionary.basis, forms.coefficients.float())
    levels = None
    if rows.categories:
        best = int(forms.products.diagonal().argmin())
        levels = fit_levels(rows, lambda block: all_outputs(expansion, block)[best])
        levels = levels if any(table.any() for table in levels.tables) else None
    branches = Branches(rows, forms, expansion, levels)
    if training is None or not forms.dictionary.curves:
        return branches
    if forms.has_edges:
        branches = replace(branches, closed=fit_pairs(rows, forms))
    if training.head is not None and levels is None:
        return branches.plus(training.head)
    return branches.plus(fit_network(rows, training, recipe, levels).members)


def pseudo_counts(variance_of_mean: float, columns: int) -> list[float]:
    """The closed forms' mixing prior, for a target in units of the outcome's standard deviation.

    Where even the mean is uncertain, held-out errors cannot tell shapes apart and would pick the
    constant by chance. A few shrunken slopes are then the better bet; many slopes are not.
    """
    lean = min(variance_of_mean / UNSURE_MEAN, MOST_LEAN) * min(FEW_COLUMNS / max(columns, 1), 1)
    return np.add(CLOSED_COUNTS, [0, lean**2, 0, 0]).tolist()
