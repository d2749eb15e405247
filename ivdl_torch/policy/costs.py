"""What treating a row costs, and how a budget is shared among ties."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.errors import InputError
from ivdl_torch.inference.scored import Scored
from ivdl_torch.settings import check_number
from ivdl_torch.study.inputs import as_numbers, as_series


def row_costs(cost: Any, count: int, X: Any) -> np.ndarray:
    costs = as_numbers(as_series([cost] if np.ndim(cost) == 0 else cost, "cost"), "The cost")
    if len(costs) not in (1, count) or np.isnan(costs).any():
        raise InputError(f"cost must be a number, or one for each of the {count} rows.")
    both = isinstance(cost, pd.Series) and isinstance(X, pd.Series | pd.DataFrame)
    if both and not cost.index.equals(X.index):
        raise InputError("The index of cost differs from that of X, so rows may not match.")
    return np.broadcast_to(costs, count)


def fitted_costs(scored: Scored, cost: Any) -> float | np.ndarray:
    """A number, or one for each kept row: from a column's name, or a value for each fitted row."""
    if np.ndim(cost) == 0 and not isinstance(cost, str):
        check_number("cost", cost, -math.inf, math.inf)
        return float(cost)
    if isinstance(cost, list | tuple):
        cost = np.asarray(cost)
    table = scored.grouping(cost, "cost")
    costs = as_numbers(as_series(table, "cost"), "The cost")
    if not np.isfinite(costs).all():
        raise InputError("cost is missing or infinite in some rows.")
    return costs.astype(float)


def check_budget(budget: float | None) -> float:
    if budget is None or budget == 1:
        return 1.0
    check_number("budget, a share of the rows,", budget, 0, 1)
    return float(budget)


def treated_shares(gain: np.ndarray, weight: np.ndarray, budget: float) -> np.ndarray:
    """How much of each row is treated, the best first. Ties at the budget's edge share it."""
    _, place = np.unique(-gain, return_inverse=True)
    sizes = np.bincount(place, weight) / weight.sum()
    room = budget - (sizes.cumsum() - sizes) + 1e-12
    shares = (room / sizes.clip(min=1e-300)).clip(0, 1).round(6) if budget < 1 else 1 + 0 * sizes
    return shares[place] * (gain > 0)


def by_lot(shares: np.ndarray, random_state: Any, weight: np.ndarray | float = 1.0) -> np.ndarray:
    """Whether each row is treated. Those with a partial share are drawn by lot."""
    random, treated = np.random.default_rng(random_state), shares >= 1
    tied = random.permutation(np.flatnonzero((shares > 0) & (shares < 1)))
    weights = np.broadcast_to(weight, shares.shape)[tied]
    # The row at the edge gets its fair chance, so a single row is treated with its share.
    treated[tied] = weights.cumsum() - weights * random.random() <= weights @ shares[tied]
    return treated
