"""A general instrument as one number, by a quick regression, for the checks that need no more."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import lsqr

from ivdl_torch.levels import indicators
from ivdl_torch.study.encoding import Encoder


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
