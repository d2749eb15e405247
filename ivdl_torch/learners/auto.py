"""The default learner: branches of several shapes, each fitted alone, then mixed."""

import torch
from torch import Tensor, nn

from ivdl_torch.data.folds import leave_out
from ivdl_torch.data.rows import Rows
from ivdl_torch.learners.fit import Fit
from ivdl_torch.learners.gram import centred, design_effect, fold_sums, with_intercept
from ivdl_torch.learners.mixing import error_products, mix
from ivdl_torch.learners.networks import fit_mlp
from ivdl_torch.learners.screening import screen
from ivdl_torch.learners.shapes import SMOOTH_KNOTS, Dictionary
from ivdl_torch.learners.shrinkage import Relevance, fit_sparse
from ivdl_torch.learners.trainer import Training
from ivdl_torch.nn.bases import Expansion
from ivdl_torch.nn.stacked import Mixture

# Pseudo-counts of the mixing prior.
PRIOR = {"constant": 0.1, "linear": 0.5, "additive": 0.3, "sparse": 0.5, "deep": 0.2}
MOST_RAMPS = 192


def fit_auto(rows: Rows, training: Training, deep: bool = True) -> Fit:
    """Mix a constant, a linear, an additive, a sparse and, if asked, a deep branch."""
    unit_weight = design_effect(rows)
    parts: list[nn.Module] = [closed_forms(rows, unit_weight)]
    if deep and rows.sample.shape[1]:
        parts.append(fit_mlp(rows, training).members)
    products = error_products(rows, Mixture(parts, []).branches)
    names = list(PRIOR)[: len(products)]
    units = float(rows.total(lambda block: block["weight"].sum())) / unit_weight
    shares = mix(products, units, [PRIOR[name] for name in names])
    return Fit(Mixture(parts, shares), choices={"branches": dict(zip(names, shares, strict=True))})


def closed_forms(rows: Rows, unit_weight: float) -> Expansion:
    """All branches but the deep one, as the outputs of one module. They share one pass of sums."""
    chosen = screen(rows, unit_weight)
    affordable = MOST_RAMPS // max(int(chosen.curved.any(0).sum()), 1)
    count = max(SMOOTH_KNOTS, min(affordable, rows.count // 64, 64))
    dictionary = Dictionary(rows, chosen, count)
    sums = leave_out(fold_sums(rows, dictionary.basis)[0])[None]
    means = centred(sums)[1]
    branches: list[Tensor] = [with_intercept(torch.zeros_like(means[..., :-1]), means)]
    if dictionary.curves:
        lines = dictionary.lines()
        branches += [
            Relevance(lines, unit_weight).solve(sums),
            Relevance(lines + dictionary.bends(), unit_weight).solve(sums),
            fit_sparse(sums, lines + dictionary.breaks(), unit_weight),
        ]
    return Expansion(dictionary.basis, torch.cat(branches).permute(1, 2, 0).float().contiguous())
