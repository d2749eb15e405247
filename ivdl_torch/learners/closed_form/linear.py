"""Weighted least squares and the lasso, from sums of products."""

import numpy as np
import torch
from sklearn.linear_model import lasso_path
from torch import Tensor, nn

from ivdl_torch.learners.closed_form.gram import centred, fold_sums, with_intercept
from ivdl_torch.learners.fit import Fit
from ivdl_torch.learners.sums import TINY
from ivdl_torch.nn.bases import Expansion, Identity
from ivdl_torch.rows import Regression, leave_out

RANK_TOLERANCE = 1e-10  # Less would take rounding for a direction, and more would drop real ones.
PENALTIES = np.geomspace(1, 1e-3, 50)  # Of the one that zeroes every slope. More take longer.


def fit_linear(rows: Regression) -> Fit:
    """No penalty. Collinear columns, such as a category's levels, share their slope."""
    gram, moment, scale, means = standardised(fold_sums(rows, Identity())[0])
    inverse = torch.linalg.pinv(gram, rtol=RANK_TOLERANCE, hermitian=True)
    slopes = (inverse @ moment[..., None]).squeeze(2) / scale
    return as_fit(Identity(), with_intercept(slopes, means))


def fit_lasso(rows: Regression) -> Fit:
    """On standardised columns, with the penalty that has the least held-out error."""
    held_out = fold_sums(rows, Identity())[0]
    gram, moment, scale, means = standardised(held_out)
    penalties = (float(moment.abs().max()) + TINY) * PENALTIES
    paths = [path(*each, penalties) for each in zip(gram, moment, strict=True)]
    candidates = with_intercept(torch.stack(paths, dim=1) / scale, means)
    best = int(held_out_error(held_out, candidates).argmin())
    return as_fit(Identity(), candidates[best], penalty=float(penalties[best]))


def path(gram: Tensor, moment: Tensor, penalties: np.ndarray) -> Tensor:
    """The lasso's solutions, through a few artificial rows that have the same sums."""
    values, vectors = torch.linalg.eigh(gram)
    real = values > RANK_TOLERANCE * values[-1]
    root = (values * real).sqrt()
    design = len(root) ** 0.5 * root[:, None] * vectors.T
    target = len(root) ** 0.5 * torch.where(real, vectors.T @ moment / root, 0)
    arrays = design.cpu().numpy(), target.cpu().numpy()
    return moment.new_tensor(lasso_path(*arrays, alphas=penalties, tol=1e-7, max_iter=10**5)[1].T)


def standardised(held_out: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The terms' correlations, their covariances with the target, their scales and the means."""
    covariance, means = covariances(held_out)
    variance = covariance.diagonal(dim1=1, dim2=2)[:, :-1]
    varies = variance > 1e-12 * means[:, :-1].square()
    scale = torch.where(varies, variance, torch.inf).sqrt()
    gram = covariance[:, :-1, :-1] / (scale[:, :, None] * scale[:, None])
    return gram, covariance[:, :-1, -1] / scale, scale, means


def covariances(held_out: Tensor) -> tuple[Tensor, Tensor]:
    """Covariances and means on each member's training rows, and last on all rows."""
    sums = torch.cat([leave_out(held_out), held_out.sum(0, keepdim=True)])
    squares, means = centred(sums)
    return squares / sums[:, :1, :1].clamp(min=TINY), means


def held_out_error(held_out: Tensor, candidates: Tensor) -> Tensor:
    """The cross-validated squared error of each of ``(candidates, members + 1, terms)``."""
    vectors = nn.functional.pad(candidates[:, :-1], (0, 1), value=-1.0).transpose(0, 1)
    return (vectors @ held_out * vectors).sum((0, 2))


def as_fit(basis: nn.Module, coefficients: Tensor, **choices: float) -> Fit:
    members, whole = (part[..., None].clone() for part in (coefficients[:-1], coefficients[-1:]))
    return Fit(Expansion(basis, members), Expansion(basis, whole), choices)
