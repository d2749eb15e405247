"""The within-transformation of arrays on the host. `design.absorbing` has that of blocks."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


def group_means(values: ArrayLike, groups: ArrayLike, weight: ArrayLike = 1.0) -> np.ndarray:
    """For each row, the weighted mean of its group. That is zero in a group with no weight."""
    codes = pd.factorize(np.asarray(groups))[0]
    weights = np.broadcast_to(np.asarray(weight, float), codes.shape)
    sums = np.bincount(codes, weights * np.asarray(values, float))
    return (sums / np.bincount(codes, weights).clip(1e-300))[codes]


def demeaned(values: ArrayLike, groups: ArrayLike, weight: ArrayLike = 1.0) -> np.ndarray:
    """The values less their groups' means."""
    return np.asarray(values, float) - group_means(values, groups, weight)


def nestedness(inner: np.ndarray, outer: np.ndarray) -> float:
    """The chance that two rows with the same ``inner`` key have the same ``outer`` one."""
    keys = pd.DataFrame({"inner": inner, "outer": outer})
    both, one = (keys.value_counts(names).to_numpy(float) for names in (list(keys), ["inner"]))
    return float(both @ (both - 1) / (one @ (one - 1))) if one.max() > 1 else 1.0
