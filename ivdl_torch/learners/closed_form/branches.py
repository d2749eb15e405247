"""The constant, linear, additive and sparse branches. They share one set of sums."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ivdl_torch.learners.closed_form.curves import SMOOTH_KNOTS
from ivdl_torch.learners.closed_form.gram import centred, fold_sums, noise_ratios, with_intercept
from ivdl_torch.learners.closed_form.priors import Relevance, fit_sparse
from ivdl_torch.learners.closed_form.screening import screen
from ivdl_torch.learners.closed_form.shapes import Dictionary
from ivdl_torch.learners.sums import TINY, design_effect
from ivdl_torch.rows import Regression, leave_out

# Over all columns and in one, and the rows that one needs. More ramps draw finer, noisier shapes.
MOST_RAMPS, COLUMN_RAMPS, RAMP_ROWS = 192, 64, 64
# The sparse branch's gain over the additive one that shows sharp edges, in units of a row's noise.
EDGE_EVIDENCE = 8


@dataclass(frozen=True)
class ClosedForms:
    """The fitted branches. Without covariates there is only the constant."""

    dictionary: Dictionary
    coefficients: Tensor  # (members, terms, branches)
    products: np.ndarray  # The weighted sums of products of the branches' out-of-fold errors.
    weight: float
    unit_weight: float  # The part of that weight which an independent row carries.

    @property
    def noise(self) -> float:
        """What one independent row adds to the best branch's error."""
        return max(self.unit_weight * self.products.diagonal().min() / self.weight, TINY)

    @property
    def variance_of_mean(self) -> float:
        return self.noise / self.weight

    @property
    def has_edges(self) -> bool:
        errors = self.products.diagonal()
        return len(errors) > 1 and errors[-2] - errors[-1] > EDGE_EVIDENCE * self.noise


def fit_closed_forms(rows: Regression, sharpen: bool) -> ClosedForms:
    """With ``sharpen``, a fit that shows edges is repeated on knots that locate them finely."""
    unit_weight = design_effect(rows)
    chosen = screen(rows, unit_weight)
    affordable = MOST_RAMPS // max(int(chosen.curved.any(0).sum()), 1)
    count = max(SMOOTH_KNOTS, min(affordable, rows.count // RAMP_ROWS, COLUMN_RAMPS))
    forms = solve(rows, Dictionary.of(rows, chosen, count), unit_weight)
    if sharpen and forms.has_edges:
        sparse = forms.coefficients[..., -1].mean(0)
        finer = forms.dictionary.sharpened(sparse, tolerance=forms.variance_of_mean)
        if len(finer.basis.column) > len(sparse):
            return solve(rows, finer, unit_weight)
    return forms


def solve(rows: Regression, dictionary: Dictionary, unit_weight: float) -> ClosedForms:
    held_out = fold_sums(rows, dictionary.basis)[0]
    sums = leave_out(held_out)[None]
    means = centred(sums)[1]
    branches = [with_intercept(torch.zeros_like(means[..., :-1]), means)]
    if dictionary.curves:
        lines = dictionary.lines()
        breaks = lines + dictionary.breaks()
        ratios = noise_ratios(rows, dictionary.basis, sums, breaks.slopes)
        branches += [
            Relevance(lines, unit_weight).solve(sums, rounds=4),
            Relevance(lines + dictionary.bends(), unit_weight).solve(sums),
            fit_sparse(sums, breaks, unit_weight, ratios),
        ]
    coefficients = torch.cat(branches).permute(1, 2, 0).contiguous()
    errors = torch.nn.functional.pad(coefficients, (0, 0, 0, 1), value=-1)
    products = (errors.mT @ held_out @ errors).sum(0).cpu().numpy()
    return ClosedForms(dictionary, coefficients, products, rows.total_weight(), unit_weight)
