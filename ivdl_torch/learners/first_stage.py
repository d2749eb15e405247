"""How a general instrument moves the treatment, learnt on one-way folds.

The features are the covariates, then the instrument's: its plain ones less their means given the
covariates, the same as they are, and its numbered labels. Only the fit's shape matters, never its
size, so a weak instrument is shrunk but not dropped.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from ivdl_torch.learners.closed_form.curves import SMOOTH_KNOTS
from ivdl_torch.learners.closed_form.gram import fold_sums
from ivdl_torch.learners.closed_form.levels import fit_levels
from ivdl_torch.learners.closed_form.priors import Relevance
from ivdl_torch.learners.closed_form.screening import MOST_CURVED, Screen
from ivdl_torch.learners.closed_form.shapes import Dictionary
from ivdl_torch.learners.fit import all_outputs, out_of_fold
from ivdl_torch.learners.growing import grow, has_more_to_learn
from ivdl_torch.learners.neural.networks import fit_network
from ivdl_torch.learners.neural.recipes import NUISANCE, Recipe
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.sums import design_effect, t_statistic
from ivdl_torch.nn.bases import Expansion
from ivdl_torch.nn.stacked import Mixture
from ivdl_torch.rows import Regression, Targeted, training_mask

RIDGE_ROUNDS = 3  # More would let the prior of weak instruments fall to nothing.
# Standard errors by which a network must add to the fit. Its held-out rows chose it, so less would
# let a row's own treatment into its fitted value.
CLEAR = 4
LEVEL_ROWS = 50  # With fewer a label, no network can learn how its effect differs with x.
DONORS = 4  # More centre a network's fit better, and each takes a pass.


class Contrast(nn.Module):
    """What ``inner`` gives, less its mean had the row's instrument been that of some ``donors``."""

    def __init__(self, inner: nn.Module, donors: Tensor) -> None:
        super().__init__()
        self.inner, self.donors = inner, nn.Buffer(donors)

    def forward(self, features: Tensor) -> Tensor:
        covariates = features[..., : -self.donors.shape[1]]
        others = (
            self.inner(torch.cat([covariates, donor.expand(*features.shape[:2], -1)], dim=2))
            for donor in self.donors
        )
        return self.inner(features) - sum(others) / len(self.donors)


def fit_first_stage(
    rows: Regression, width: int, plain: int, training: Training | None
) -> tuple[nn.Module, bool]:
    """The members, and whether a network adds to them, which takes ``training``.

    There are ``width`` covariate features, and the instrument has ``plain`` plain ones.
    """
    labels = tuple(category for category in rows.categories if category.start >= width)
    steady = fit_steady(replace(rows, categories=labels), width, plain)
    has_levels = any(rows.count >= LEVEL_ROWS * category.size for category in labels)
    if not training or not (plain or has_levels) or (not width and len(rows.sample.T) < 3):
        return steady, False
    if labels:  # Only the residual network reads them.
        training = replace(training, network=replace(training.network, backbone=None))
    fitted, start = steady, steady

    def errors(block: Targeted) -> Tensor:
        return (block["target"] - out_of_fold(start, block, rows.folds)).T

    def follows(members: nn.Module, block: Targeted) -> Tensor:
        return errors(block)[:, 0] * out_of_fold(members, block, rows.folds)[0]

    def add_network(recipe: Recipe, training: Training) -> bool:
        nonlocal fitted, start
        network = fit_network(rows, training, recipe, start).members
        contrast = Contrast(network, rows.sample[:DONORS, width:])
        if is_clear := rows.agree(t_statistic(rows, partial(follows, contrast)) > CLEAR):
            fitted = summed(fitted, contrast)
        start = summed(start, network)
        return is_clear

    if not has_levels:  # The small network cannot read labels.
        add_network(NUISANCE, training)
    if has_levels or has_more_to_learn(rows, errors, training):
        grow(add_network, training)
    return fitted, fitted is not steady


def fit_steady(rows: Regression, width: int, plain: int) -> nn.Module:
    """Lines of the net instruments, bends of the raw ones, and a shrunken effect of each label.

    A prior for each column drops the useless ones, and one for all suits many that are weak. The
    two fits are averaged, since held-out rows must not choose.
    """
    place = np.arange(rows.sample.shape[1]) - width
    is_net, can_bend = (place >= 0) & (place < plain), (place >= plain) & rows.can_bend
    can_bend &= (place < 2 * plain) & (plain <= MOST_CURVED)
    masks = (torch.from_numpy(each).to(rows.device) for each in (is_net, can_bend))
    is_line, is_bend = (each.expand(rows.folds, -1) for each in masks)
    dictionary = Dictionary.of(rows, Screen(is_line | is_bend, is_bend), SMOOTH_KNOTS)
    coefficients = rows.sample.new_zeros(rows.folds, 1)
    if plain:
        dictionary.screen, unit_weight = Screen(is_line, is_bend), design_effect(rows)
        teaches = training_mask(torch.arange(rows.folds, device=rows.device), rows.folds, True)
        sums = torch.einsum("mf,afij->amij", teaches.double(), fold_sums(rows, dictionary.basis))
        lines = dictionary.lines()
        alike = Relevance(replace(lines, group=0 * lines.group), unit_weight)
        apart = Relevance(lines + dictionary.bends(), unit_weight)
        coefficients = (alike.solve(sums, RIDGE_ROUNDS) + apart.solve(sums))[0].float() / 2
    curves = Expansion(dictionary.basis, coefficients[..., None])
    if not rows.categories:
        return curves
    levels = fit_levels(rows, lambda block: all_outputs(curves, block)[0], always=True)
    return summed(curves, levels)


def summed(first: nn.Module, *others: nn.Module) -> nn.Module:
    return Mixture(first, None, [1.0] * (1 + len(others)), others)
