"""Kernel ridge and local linear regression, with Gaussian kernels on the scaled features."""

import torch
from torch import Tensor

from ivdl_torch.learners.closed_form import linear
from ivdl_torch.learners.closed_form.gram import fold_sums, with_intercept
from ivdl_torch.learners.fit import Fit, out_of_fold
from ivdl_torch.learners.sums import TINY, total
from ivdl_torch.nn.bases import Gaussians, squared_distance
from ivdl_torch.nn.local import LocalLinear
from ivdl_torch.rows import Regression, Targeted, leave_out

# Time grows with the square of each of these, and accuracy slowly.
EXACT_ROWS, LANDMARKS, MOST_LOCAL_FEATURES = 1000, 400, 50
# The bandwidths, in typical distances, and penalties to try, on so many rows. More cost time.
RIDGE_WIDTHS, PENALTY_POWERS, SEARCH_ROWS = (0.35, 0.7, 1.4, 2.8), (2, -6, 25), 2**14
LOCAL_WIDTHS = [2.0 ** (power / 2) for power in range(4, -9, -1)]


def fit_kernel_ridge(rows: Regression) -> Fit:
    """With a free intercept. Beyond `EXACT_ROWS` rows it is Nyström's approximation."""
    landmarks = rows.sample[: EXACT_ROWS if rows.count <= EXACT_ROWS else LANDMARKS].double()
    distance = typical_distance(landmarks)
    bases = [Gaussians(landmarks, factor * distance) for factor in RIDGE_WIDTHS]
    searched = [ridge(rows.head(SEARCH_ROWS), basis) for basis in bases]
    best = min(range(len(bases)), key=lambda index: searched[index][0])
    return (searched[best] if rows.count <= SEARCH_ROWS else ridge(rows, bases[best]))[1]


def ridge(rows: Regression, basis: Gaussians) -> tuple[float, Fit]:
    """The least held-out error over the penalties, and its fit."""
    held_out = fold_sums(rows, basis)[0]
    covariance, means = linear.covariances(held_out)
    values, vectors = torch.linalg.eigh(basis(basis.landmarks[None])[0, 1:])
    real = values > linear.RANK_TOLERANCE * values[-1]
    # In these coordinates the kernel's norm is the ordinary one.
    whitening = torch.nn.functional.pad(vectors[:, real] / values[real].sqrt(), (0, 0, 1, 0))
    spectrum, rotation = torch.linalg.eigh(whitening.T @ covariance[:, :-1, :-1] @ whitening)
    directions = whitening @ rotation
    moment = (covariance[:, -1:, :-1] @ directions).squeeze(1)
    penalties = torch.logspace(*PENALTY_POWERS, dtype=moment.dtype, device=moment.device)
    slopes = directions @ (moment[..., None] / (spectrum.clamp(min=0)[..., None] + penalties))
    candidates = with_intercept(slopes.permute(2, 0, 1), means)
    error, best = linear.held_out_error(held_out, candidates).min(0)
    choices = {"penalty": float(penalties[best]), "bandwidth": basis.bandwidth}
    return float(error), linear.as_fit(basis, candidates[best], **choices)


def fit_local_linear(rows: Regression) -> Fit:
    """Beyond `EXACT_ROWS` rows, those nearest to one landmark are replaced by their mean."""
    landmarks = rows.sample[:EXACT_ROWS].double()
    held_out = cell_sums(rows, landmarks)
    members, search = leave_out(held_out), rows.head(SEARCH_ROWS // 4)

    def error(bandwidth: float) -> float:
        model = local_linear(members, bandwidth)
        return search.mean(
            lambda block: (out_of_fold(model, block, rows.folds)[0] - block["target"]).square()
        )

    distance = typical_distance(landmarks)
    bandwidth = min((distance * factor for factor in LOCAL_WIDTHS), key=error)
    whole = local_linear(held_out.sum(0, keepdim=True), bandwidth)
    return Fit(local_linear(members, bandwidth), whole, {"bandwidth": bandwidth})


def cell_sums(rows: Regression, landmarks: Tensor) -> Tensor:
    """Weighted sums of 1, the features and the target: ``(folds, cells, columns + 2)``."""

    def sums(part: Targeted) -> Tensor:
        features, target = part["features"].double(), part["target"][:, None]
        nearest = squared_distance(features, landmarks).argmin(1)
        cell = part["fold"].long() * len(landmarks) + nearest
        values = torch.cat([torch.ones_like(target), features, target], 1) * part["weight"][:, None]
        empty = values.new_zeros(rows.folds * len(landmarks), values.shape[1])
        return empty.index_add_(0, cell, values).unflatten(0, (rows.folds, -1))

    return total(rows, sums)


def local_linear(sums: Tensor, bandwidth: float) -> LocalLinear:
    weight = sums[..., 0].clamp(min=0)
    return LocalLinear(sums[..., 1:] / weight[..., None].clamp(min=TINY), weight, bandwidth)


def typical_distance(points: Tensor) -> float:
    squares = squared_distance(points, points)
    return float(squares[squares > 1e-9].median().nan_to_num(1.0).sqrt())
