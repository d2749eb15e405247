"""The average effect over another population, whose rows have only their covariates."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from ivdl_torch.errors import InputError, warn
from ivdl_torch.inference.estimates import Estimate, percent
from ivdl_torch.inference.moments import (
    average,
    draw_rows,
    effect_allowance,
    mean_allowance,
    reweighted,
    sample_size,
)

FEW_ROWS = 50
MOST_CURVED = 50  # With more features, the density ratio is log-linear in them.
# New rows are outside where their odds pass those of all but this share of the old ones. So many
# of them are worth a warning.
RARE, MANY_OUTSIDE = 0.002, 0.05


def transported_average(
    rows: pd.DataFrame, old: np.ndarray, new: np.ndarray, effects: np.ndarray
) -> Estimate:
    """The new rows' mean of ``effects``, plus the old rows' mean error under the density ratio.

    That is doubly robust (Dahabreh and others, 2019). ``old`` and ``new`` are their features.
    """
    if not len(new):
        raise InputError("X has no rows to average over.")
    old_odds, new_odds = log_density_ratio(old, new, rows["weight"].to_numpy())
    edge = np.quantile(old_odds[rows["weight"] > 0], 1 - RARE)
    if len(new) < FEW_ROWS:
        warn(
            f"X has under {FEW_ROWS} rows, too few to show which of the fit's rows they are like, "
            "so this interval may be too narrow. For single rows, see effect_interval."
        )
    elif (share := np.mean(new_odds > edge + 1e-6)) > MANY_OUTSIDE:
        warn(
            f"{percent(share)} of the new rows lie outside those of the fit, so their effects are "
            "extrapolated and the interval may be far too narrow. Average over rows like the old."
        )
    alike = reweighted(rows, np.exp(old_odds - old_odds.max()))
    error = average(alike, rows["effect_score"] - rows["effect"])
    sampling = effects.std(ddof=1) / len(effects) ** 0.5 if len(effects) > 1 else 0.0
    value, stderr = float(effects.mean()) + error.value, math.hypot(error.stderr, sampling)
    found = replace(error, value=value, stderr=stderr)
    return found.allowing(mean_allowance(alike, effect_allowance(rows)))


def log_density_ratio(
    old: np.ndarray, new: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Up to a constant, at each old row and each new one: the log odds of a row being new."""
    if not old.shape[1]:
        return np.zeros(len(old)), np.zeros(len(new))
    count = sample_size(old.shape[1])
    fair = old[draw_rows(weight, min(count, len(old)))]
    knots = np.quantile(np.arcsinh(fair), [0.1, 0.5, 0.9], axis=0)[
        : 3 * (old.shape[1] <= MOST_CURVED)
    ]

    def terms(features: np.ndarray) -> np.ndarray:
        eased = np.arcsinh(features)
        return np.hstack([eased, *((eased - knot).clip(min=0) for knot in knots)])

    given = [terms(fair), terms(new[draw_rows(np.ones(len(new)), min(count, len(new)))])]
    is_new = np.repeat([False, True], [len(each) for each in given])
    model = LogisticRegression(max_iter=1000, class_weight="balanced").fit(np.vstack(given), is_new)
    return model.decision_function(terms(old)), model.decision_function(terms(new))
