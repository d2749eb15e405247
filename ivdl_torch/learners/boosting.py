"""Boosted trees for rules and fine cells, which networks learn slowly. They see a sample."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial

import numpy as np
import torch
from sklearn import config_context
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import ThreadpoolController

from ivdl_torch.learners.sums import COLUMNS, Start, newton_step
from ivdl_torch.nn.forest import Forest
from ivdl_torch.rows import Column, Columns, Regression, Rows, Targeted
from ivdl_torch.rows.jobs import share_out

# The sample's bounds, which trade the trees' accuracy for time and memory.
MOST_ROWS, MOST_CELLS = 2**17, 2**22
# More of each fit finer cells, and take longer. Every row walks the whole depth of every tree.
MOST_TREES, PATIENCE, BINS, LEAVES, DEPTH = 300, 12, 128, 24, 7
# A leaf is shrunk as if by so many more rows, and holds a share of the rows within these bounds.
SHRINKAGE, LEAF_SHARE, LEAF_ROWS = 20, 1 / 200, (10, 60)
# The held-out gain, in units of one row's noise, under which the trees are not worth their time.
LEAST_GAIN = 20
LEVEL_SHARE = 0.01  # Of the rows, that a category's level must hold to be split on.

Trees = list[np.ndarray]  # Each tree's nodes.


@torch.no_grad()
def fit_trees(rows: Regression, start: Start, seed: int, binary: bool = False) -> Forest | None:
    """Trees that add to ``start``, or ``None`` if the first member's gain little on its fold."""

    def steps(block: Targeted) -> Columns:
        error, curvature = newton_step(start(block), block["target"], binary)
        return {"target": (error / curvature).T, "weight": (curvature * block["weight"]).T}

    columns = worth_splitting(rows)
    head = rows.head(min(MOST_ROWS, MOST_CELLS // rows.sample.shape[1])).view(steps).pooled()
    sample = head.collect(COLUMNS)
    sample["features"] = sample["features"][:, columns]
    if (members := boost_members(sample, rows, seed)) is None:
        return None
    forest = as_forest(members)
    forest.column.copy_(torch.from_numpy(columns)[forest.column])
    return forest.to(rows.device)


def worth_splitting(rows: Rows) -> np.ndarray:
    """The features but for a category's small levels, which slow trees and have own effects."""
    shares = (rows.sorted_sample > 0).mean(1)
    return np.flatnonzero(rows.is_plain | (shares >= min(LEVEL_SHARE, shares.max())))


def boost_members(sample: dict[Column, np.ndarray], rows: Rows, seed: int) -> list[Trees] | None:
    """The first member finds how many trees pay, and the others grow as many."""
    features, targets, weights, fold = (sample[name] for name in COLUMNS)
    counted = weights[:, 0] > 0
    if len(np.unique(fold[counted])) < rows.folds:
        return None
    weights = weights / weights.mean()

    def own(member: int, held_out: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        use = ((fold == member) == held_out) & counted
        return features[use], targets[use, member], weights[use, member]

    def first_member() -> Trees:
        X, y, weight = own(0, held_out=True)
        model = boost(*own(0), MOST_TREES, seed, X_val=X, y_val=y, sample_weight_val=weight)
        losses = -model.validation_score_
        gain = (losses[0] - losses.min()) * len(y)
        return trees_of(model)[: losses.argmin()] if gain > LEAST_GAIN * losses[0] else []

    def later_member(member: int) -> Trees:
        return trees_of(boost(*own(member), len(first), seed))

    if not (first := rows.agree(first_member())):
        return None
    jobs = [partial(later_member, member) for member in range(1, rows.folds)]
    return [first, *share_out(jobs, rows.ranks)]


def boost(
    features: np.ndarray,
    target: np.ndarray,
    weight: np.ndarray,
    trees: int,
    seed: int,
    **held_out: np.ndarray,
) -> HistGradientBoostingRegressor:
    model = HistGradientBoostingRegressor(
        max_iter=trees,
        max_leaf_nodes=LEAVES,
        max_depth=DEPTH,
        min_samples_leaf=int(np.clip(LEAF_SHARE * len(target), *LEAF_ROWS)),
        l2_regularization=SHRINKAGE,
        early_stopping=bool(held_out),
        n_iter_no_change=PATIENCE,
        tol=0,
        random_state=seed % 2**31,
    )
    columns = np.stack([*map(snapped, features.T)], dtype=float).T
    with one_thread(), config_context(enable_metadata_routing=False):
        # Without weights, the model is much faster.
        return model.fit(columns, target, None if np.all(weight == 1) else weight, **held_out)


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


def trees_of(model: HistGradientBoostingRegressor) -> Trees:
    """The model's constant is added to the first tree."""
    trees = [predictor.nodes.copy() for (predictor,) in model._predictors]
    trees[0]["value"] += model._baseline_prediction.item()
    return trees


def split_gains(model: HistGradientBoostingRegressor) -> np.ndarray:
    """How much of the target each feature's splits explain."""
    nodes = np.concatenate(trees_of(model))
    splits = nodes[nodes["is_leaf"] == 0]
    return np.bincount(splits["feature_idx"], splits["gain"], model.n_features_in_)


def as_forest(members: list[Trees]) -> Forest:
    trees = [tree for member in members for tree in member]
    sizes, nodes = [len(tree) for tree in trees], np.concatenate(trees)
    roots = np.cumsum([0, *sizes[:-1]])
    children = np.column_stack([nodes["left"], nodes["right"]]) + roots.repeat(sizes)[:, None]
    children = np.where(nodes["is_leaf"][:, None], np.arange(len(nodes))[:, None], children)
    return Forest(
        torch.tensor(roots.reshape(len(members), -1)),
        torch.tensor(nodes["feature_idx"].astype(np.int64)),
        torch.tensor(nodes["num_threshold"].astype(np.float32)),
        torch.tensor(children.ravel()),
        torch.tensor(nodes["value"].astype(np.float32)),
        int(nodes["depth"].max()),
    )
