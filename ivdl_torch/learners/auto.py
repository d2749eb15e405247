"""The default learner: branches of several shapes, each fitted alone, then mixed."""

import copy

import torch
from torch import Tensor, nn

from ivdl_torch.data.folds import leave_out
from ivdl_torch.data.rows import Rows
from ivdl_torch.learners.fit import Fit
from ivdl_torch.learners.gram import (
    TINY,
    centred,
    design_effect,
    fold_sums,
    noise_ratios,
    with_intercept,
)
from ivdl_torch.learners.inputs import attention
from ivdl_torch.learners.mixing import error_products, mix
from ivdl_torch.learners.networks import Embedding, fit_mlp
from ivdl_torch.learners.recipes import EFFECT, Recipe
from ivdl_torch.learners.screening import screen
from ivdl_torch.learners.shapes import SMOOTH_KNOTS, Dictionary
from ivdl_torch.learners.shrinkage import Relevance, fit_sparse
from ivdl_torch.learners.trainer import Training
from ivdl_torch.nn.bases import Expansion
from ivdl_torch.nn.stacked import Mixture

BRANCHES = ("constant", "linear", "additive", "sparse", "deep")
MOST_RAMPS = 192
CURVES = 6
# In units of one row's noise: the gain that shows sharp edges, and what early stopping gains by
# having seen the held-out rows.
EDGE_EVIDENCE = 8
OPTIMISM = 3


def fit_auto(rows: Rows, training: Training | None = None, recipe: Recipe = EFFECT) -> Fit:
    """Mix the closed-form branches and, given ``training``, a deep one."""
    unit_weight, weight = design_effect(rows), rows.total_weight()
    chosen = screen(rows, unit_weight)
    affordable = MOST_RAMPS // max(int(chosen.curved.any(0).sum()), 1)
    dictionary = Dictionary(rows, chosen, max(SMOOTH_KNOTS, min(affordable, rows.count // 64, 64)))
    held_out = fold_sums(rows, dictionary.basis)[0]
    coefficients = closed_forms(rows, leave_out(held_out)[None], dictionary, unit_weight)
    closed, deep = Expansion(dictionary.basis, coefficients.float()), None
    errors = nn.functional.pad(coefficients, (0, 0, 0, 1), value=-1)
    products = (errors.mT @ held_out @ errors).sum(0).cpu().numpy()
    noise = max(unit_weight * products.diagonal().min() / weight, TINY)
    if training is not None and dictionary.curves:
        embedding = None
        # A network learns sharp edges slowly, so it is handed those that the sparse branch found.
        if products[-2, -2] - products[-1, -1] > EDGE_EVIDENCE * noise:
            curves, variances = dictionary.leading_curves(coefficients[..., -1], CURVES)
            scales = attention(variances * weight / noise)
            # A copy, since Lightning moves what it trained to the host.
            embedding = Embedding(
                Expansion(copy.deepcopy(dictionary.basis), curves.float()), scales
            )
        deep = fit_mlp(rows, training, recipe, embedding).members
        products = error_products(rows, Mixture(closed, deep, []).branches)
        products[-1] += OPTIMISM * noise / 2
        products[:, -1] += OPTIMISM * noise / 2
    prior = pseudo_counts(noise / weight, len(dictionary.curves))[: len(products)]
    shares = mix(products, weight / unit_weight, prior)
    choices = {"branches": dict(zip(BRANCHES, shares, strict=False))}
    if deep is not None and not shares[-1]:
        deep, shares = None, shares[:-1]
    return Fit(Mixture(closed, deep, shares), choices=choices)


def pseudo_counts(variance_of_mean: float, columns: int) -> list[float]:
    """The mixing prior, for a target in units of the outcome's standard deviation.

    Where even the mean is uncertain, held-out errors cannot tell shapes apart and would pick the
    constant by chance. A few shrunken slopes are then the better bet; many slopes are not.
    """
    lean = min(variance_of_mean / 0.005, 3) * min(6 / max(columns, 1), 1)
    return [0.1, 0.2 + lean**2, 0.2, 0.4, 0.2]


def closed_forms(rows: Rows, sums: Tensor, dictionary: Dictionary, unit_weight: float) -> Tensor:
    """Shape ``(members, terms, branches)``, in the order of `BRANCHES`."""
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
    return torch.cat(branches).permute(1, 2, 0).contiguous()
