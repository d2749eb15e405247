"""Boosted trees on one thread, as the probes use them."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from sklearn import config_context
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import ThreadpoolController

from ivdl_torch.rows import Rows

# More of each guess better, and take longer.
TREES, BINS, LEAVES, DEPTH = 25, 128, 24, 7
# A leaf is shrunk as if by so many more rows, and holds a share of the rows within these bounds.
SHRINKAGE, LEAF_SHARE, LEAF_ROWS = 20, 1 / 200, (10, 60)
LEVEL_SHARE = 0.01  # Of the rows, that a category's level must hold to be split on.


def worth_splitting(rows: Rows) -> np.ndarray:
    """The features but for a category's small levels, which slow trees and have own effects."""
    shares = (rows.sorted_sample > 0).mean(1)
    return np.flatnonzero(rows.is_plain | (shares >= min(LEVEL_SHARE, shares.max())))


def boost(
    features: np.ndarray, target: np.ndarray, weight: np.ndarray
) -> HistGradientBoostingRegressor:
    model = HistGradientBoostingRegressor(
        max_iter=TREES,
        max_leaf_nodes=LEAVES,
        max_depth=DEPTH,
        min_samples_leaf=int(np.clip(LEAF_SHARE * len(target), *LEAF_ROWS)),
        l2_regularization=SHRINKAGE,
        early_stopping=False,
        random_state=0,
    )
    columns = np.stack([*map(snapped, features.T)], dtype=float).T
    with one_thread(), config_context(enable_metadata_routing=False):
        # Without weights, the model is much faster.
        return model.fit(columns, target, None if np.all(weight == 1) else weight)


def snapped(values: np.ndarray) -> np.ndarray:
    """Each value's nearest quantile. The model's own weighted quantiles would take far longer."""
    ordered = np.sort(values)
    grid = np.unique(ordered[np.linspace(0, len(values) - 1, BINS).astype(int)])
    return grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, values)]


@contextmanager
def one_thread() -> Iterator[None]:
    """Trees this small gain little from threads, and crawl when the cores are busy."""
    with thread_pools().limit(limits=1, user_api="openmp"):
        yield


thread_pools = cache(ThreadpoolController)


def split_gains(model: HistGradientBoostingRegressor) -> np.ndarray:
    """How much of the target each feature's splits explain."""
    nodes = np.concatenate([predictor.nodes for (predictor,) in model._predictors])
    splits = nodes[nodes["is_leaf"] == 0]
    return np.bincount(splits["feature_idx"], splits["gain"], model.n_features_in_)
