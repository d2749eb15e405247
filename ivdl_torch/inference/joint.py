"""Tests of several estimates together, which allow for the rows or clusters that they share."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc, fdtrc, ndtri

from ivdl_torch.inference.moments import copies_of

DRAWS = 20_000  # Of the bootstrap. More only steady a p-value's third digit.


def influence(rows: pd.DataFrame, average: str) -> pd.Series:
    """Each cluster's or row's part in the error of the ``ate`` or the ``late``, up to a factor."""
    weight = rows["weight"].to_numpy(float)
    outcome, uptake, effect = (
        np.asarray(rows[f"{name}_score"] - rows.get(f"{name}_variate", 0))
        for name in ("outcome", "uptake", "effect")
    )
    top, bottom = (outcome, uptake) if average == "late" else (effect, np.ones(len(rows)))
    total = weight @ bottom or np.inf
    parts = weight * (top - bottom * (weight @ top) / total) / total
    if "cluster" in rows:
        return pd.Series(parts).groupby(rows["cluster"].to_numpy()).sum()
    own = -1 - np.asarray(rows.get("origin", rows.index))  # No cluster's code is negative.
    return pd.Series(parts / np.sqrt(copies_of(rows))).groupby(own).sum()


def correlation(influences: Sequence[pd.Series]) -> np.ndarray:
    parts = pd.concat(influences)
    estimate = np.arange(len(influences)).repeat([len(each) for each in influences])
    table = sparse.csr_array((parts.fillna(0).to_numpy(), (estimate, pd.factorize(parts.index)[0])))
    products = (table @ table.T).toarray()
    scale = np.sqrt(products.diagonal()).clip(min=1e-300)
    return np.where(np.eye(len(scale), dtype=bool), 1, products / scale / scale[:, None])


def step_down(p_values: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Romano and Wolf's (2005) adjusted p-values, which hold the family-wise error.

    Under a Gaussian multiplier bootstrap the t statistics are normal with these correlations, so
    they are drawn as such. Holm's bound takes over where the draws are too few to resolve.
    """
    values, vectors = np.linalg.eigh(correlations)
    normal = np.random.default_rng(0).normal(size=(len(values), DRAWS))
    order = np.argsort(p_values)
    draws, ordered = np.abs(vectors * np.sqrt(values.clip(0)) @ normal)[order], p_values[order]
    largest = np.maximum.accumulate(draws[::-1])[::-1]
    beyond = (1 + (largest >= -ndtri(ordered / 2)[:, None]).sum(1)) / (1 + DRAWS)
    adjusted = beyond.clip(ordered, ordered * np.arange(len(order), 0, -1))
    return np.maximum.accumulate(adjusted)[order.argsort()]


def wald_p_value(statistic: float, count: int, degrees: float) -> float:
    """Of a χ² statistic on ``count`` contrasts, with Hotelling's correction for few clusters."""
    if not np.isfinite(degrees):
        return float(chdtrc(count, statistic))
    spare = max(degrees - count + 1, 1)
    return float(fdtrc(count, spare, statistic * spare / (degrees * count)))


def equality_p_value(
    table: pd.DataFrame, influences: Sequence[pd.Series], degrees: Sequence[float], whole: float
) -> float:
    """Wald's test that the groups of a table have one effect. Those with no error are left out.

    Each group's variance has its own ``degrees`` of freedom, which enter as in Welch (1951).
    Groups that share few clusters need Hotelling's test on the ``whole`` study's, so the larger
    p-value stands.
    """
    places = np.flatnonzero(np.isfinite(table["value"] + table["stderr"]) & (table["stderr"] > 0))
    if (count := len(places)) < 2:
        return np.nan
    value, stderr = table[["value", "stderr"]].to_numpy(float)[places].T
    covariance = correlation([influences[place] for place in places.tolist()]) * np.outer(
        stderr, stderr
    )
    contrasts = np.diff(np.eye(count), axis=0)
    inverse = np.linalg.pinv(contrasts @ covariance @ contrasts.T, hermitian=True)
    statistic = contrasts @ value @ inverse @ contrasts @ value
    shares = stderr**-2 / np.sum(stderr**-2)
    if whole - count + 2 <= 0:
        return np.nan
    hotelling = wald_p_value(statistic, count - 1, whole)
    if not (doubt := np.sum((1 - shares) ** 2 / np.take(degrees, places)) / (count**2 - 1)):
        return hotelling
    statistic /= (count - 1) * (1 + 2 * (count - 2) * doubt)
    return float(max(hotelling, fdtrc(count - 1, 1 / (3 * doubt), statistic)))
