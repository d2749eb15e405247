"""Shapley values: each column's additive share of each row's predicted effect."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ivdl_torch.inference.moments import draw_rows

BACKGROUND, MOST_CELLS = 64, 2**22  # More rows give steadier shares, and take longer.
POOL = 4096  # The rows from which those are picked.


def shapley_values(
    predict: Callable[[np.ndarray], np.ndarray],
    features: np.ndarray,
    reference: np.ndarray,
    weight: np.ndarray,
    sources: Sequence[str],
) -> pd.DataFrame:
    """By sampled permutations (Štrumbelj and Kononenko, 2014), which add up exactly.

    Each background row takes on a row's columns one at a time, in a random order and in its
    reverse. ``sources`` name the column behind each feature, and a column's features move together.
    """
    place, names = pd.factorize(np.array(sources, object))
    pool = reference[draw_rows(weight, POOL)]
    # Evenly spaced in their effects, so that their mean effect is close to everyone's.
    background = pool[predict(pool).argsort()[POOL // BACKGROUND // 2 :: POOL // BACKGROUND]]
    random, shares = np.random.default_rng(0), np.zeros((len(features), len(names)))
    size = max(1, MOST_CELLS // (len(sources) + 1) // (len(names) + 1))
    for row in background if len(names) else ():
        turn = random.permutation(len(names))
        for order in (turn, turn.max() - turn):
            is_own = order[place] < np.arange(len(names) + 1)[:, None, None]
            for start in range(0, len(features), size):
                mixed = np.where(is_own, features[start : start + size], row)
                effects = predict(mixed.reshape(-1, len(sources))).reshape(len(mixed), -1)
                shares[start : start + size] += np.diff(effects, axis=0)[order].T
    table = pd.DataFrame(shares / (2 * BACKGROUND), columns=names)
    table.attrs["baseline"] = float(predict(background).mean())
    return table
