"""Terms for the quick regressions of the checks: an instrument as one number, and bends."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import lsqr

from ivdl_torch.levels import indicators
from ivdl_torch.study.encoding import Encoder

ROWS_PER_TERM = 10  # With fewer, numbers get no bends.


def with_bends(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The features and each number's hinges at its quartiles, and the feature behind each."""
    knots = np.quantile(features, [0.25, 0.5, 0.75], axis=0, method="nearest")
    knot, place = np.nonzero((features.min(0) < knots) & (knots < features.max(0)))
    own = np.arange(features.shape[1])
    if len(own) + len(place) > len(features) / ROWS_PER_TERM:
        return features, own
    hinges = np.maximum(features[:, place], knots[knot, place])
    return np.hstack([features, hinges]), np.append(own, place)


def linear_index(
    encoder: Encoder, table: pd.DataFrame, target: np.ndarray, teachers: np.ndarray
) -> np.ndarray:
    """Every row's fitted value, from a ridge regression on the rows that ``teachers`` marks."""
    features = encoder.transform(table, warn=False, numbered_levels=True).astype(float)
    numbered = {start + common: rare + 1 for start, common, rare in encoder.categories if rare}
    levels = indicators(list(features[:, [*numbered]].T), [*numbered.values()], len(table))
    others = np.delete(features, [*numbered], axis=1)
    design = sparse.hstack([sparse.csr_array(others - others.mean(0)), levels], "csr")
    taught = target[teachers]
    return design @ lsqr(design[teachers], taught - taught.mean(), damp=1.0)[0]


def held_out_index(
    encoder: Encoder, table: pd.DataFrame, target: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """The same from the other half of the units, so that it holds nothing of a row's target."""
    half = pd.factorize(unit)[0] % 2 == 0
    if half.all():
        return np.zeros(len(table))
    return np.where(half, *(linear_index(encoder, table, target, rows) for rows in (~half, half)))
