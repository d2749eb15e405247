"""Which covariates the predicted effect depends on."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ivdl_torch.inference.moments import draw_rows
from ivdl_torch.inference.scored import Scored

# Every column needs its own copy of the sample, so the sample shrinks as the table widens.
MOST_ROWS, LEAST_ROWS, MOST_CELLS = 4000, 100, 10_000_000
COLUMNS_AT_ONCE = 25


def permutation_importance(scored: Scored, predict: Callable[..., np.ndarray]) -> pd.DataFrame:
    """The standard deviation of the effect that is due to each column, the others held fixed.

    Its square is half the mean squared change when the column's values are swapped between rows.
    """
    names, weight = scored.schema.covariates.columns, scored.scores["weight"].to_numpy()
    count = int(np.clip(MOST_CELLS // max(len(names), 1) ** 2, LEAST_ROWS, MOST_ROWS))
    rows = draw_rows(weight, count)
    donors = np.random.default_rng(0).permutation(rows)
    variance: list[float] = []
    for start in range(0, len(names), COLUMNS_AT_ONCE):
        swapped = [None, *names[start : start + COLUMNS_AT_ONCE]]
        places = {n: np.concatenate([donors if n == s else rows for s in swapped]) for n in names}
        copies = {name: scored.covariates[name].array.take(places[name]) for name in names}
        effects = predict(pd.DataFrame(copies)).reshape(len(swapped), count).astype(float)
        variance.extend(np.mean((effects[1:] - effects[0]) ** 2, axis=1) / 2)
    table = {"change": np.sqrt(variance), "share": np.divide(variance, sum(variance) or 1)}
    frame = pd.DataFrame(table, pd.Index(names, name="covariate"))
    return frame.sort_values("change", ascending=False, kind="stable")
