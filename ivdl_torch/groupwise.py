"""The within-transformation of arrays on the host. `design.absorbing` has that of blocks."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse


def group_means(values: ArrayLike, groups: ArrayLike, weight: ArrayLike = 1.0) -> np.ndarray:
    """For each row, the weighted mean of its group. That is zero in a group with no weight."""
    codes = pd.factorize(np.asarray(groups))[0]
    weights = np.broadcast_to(np.asarray(weight, float), codes.shape)
    sums = np.bincount(codes, weights * np.asarray(values, float))
    return (sums / np.bincount(codes, weights).clip(1e-300))[codes]


def demeaned(values: ArrayLike, groups: ArrayLike, weight: ArrayLike = 1.0) -> np.ndarray:
    """The values less their groups' means."""
    return np.asarray(values, float) - group_means(values, groups, weight)


def demeaned_columns(table: np.ndarray, groups: ArrayLike, weight: ArrayLike = 1.0) -> np.ndarray:
    """The same for each column of ``(rows, columns)``."""
    codes = pd.factorize(np.asarray(groups))[0]
    weights = np.broadcast_to(np.asarray(weight, float), codes.shape)
    members = sparse.csr_array((weights, (codes, np.arange(len(codes)))))
    return table - (members @ table / np.bincount(codes, weights).clip(1e-300)[:, None])[codes]


def net_of(table: np.ndarray, terms: np.ndarray, weight: ArrayLike = 1.0) -> np.ndarray:
    """The columns' residuals on some ``terms``, which may be collinear."""
    weighted = terms.T * np.asarray(weight)
    return table - terms @ (np.linalg.pinv(weighted @ terms, 1e-12, True) @ (weighted @ table))


def nestedness(inner: np.ndarray, outer: np.ndarray) -> float:
    """The chance that two rows with the same ``inner`` key have the same ``outer`` one."""
    keys = pd.DataFrame({"inner": inner, "outer": outer})
    both, one = (keys.value_counts(names).to_numpy(float) for names in (list(keys), ["inner"]))
    return float(both @ (both - 1) / (one @ (one - 1))) if one.max() > 1 else 1.0
