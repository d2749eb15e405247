"""The average effect over another population, whose rows have only their covariates."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import logsumexp

from ivdl_torch.errors import InputError, warn
from ivdl_torch.inference.estimates import Estimate, percent
from ivdl_torch.inference.moments import (
    average,
    effect_allowance,
    mean_allowance,
    reweighted,
)

FEW_ROWS, MOST_CELLS, KNOTS = 50, 2**23, [0.1, 0.3, 0.5, 0.7, 0.9]
SLACK = 0.3  # The ridge on the ratio's slopes, in new rows. Less balances better, with more noise.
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
    alike = reweighted(rows, np.exp((old_odds - old_odds[rows["weight"] > 0].max()).clip(max=0)))
    error = average(alike, rows["effect_score"] - rows["effect"])
    sampling = effects.std(ddof=1) / len(effects) ** 0.5 if len(effects) > 1 else 0.0
    value, stderr = float(effects.mean()) + error.value, math.hypot(error.stderr, sampling)
    found = replace(error, value=value, stderr=stderr)
    return found.allowing(mean_allowance(alike, effect_allowance(rows)))


def log_density_ratio(
    old: np.ndarray, new: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Up to a constant, at each old row and each new one, by entropy balancing (Hainmueller, 2012).

    Under it, the old rows' means of some curves of the features are those of the new rows.
    """
    if not old.shape[1]:
        return np.zeros(len(old)), np.zeros(len(new))
    knots = np.quantile(np.arcsinh(old), KNOTS if old.shape[1] <= MOST_CURVED else [], axis=0)

    def terms(features: np.ndarray) -> np.ndarray:
        eased = np.arcsinh(features)
        return np.hstack([eased, *((eased - knot).clip(min=0) for knot in knots)])

    old, new = terms(old), terms(new)
    target, ridge = new.mean(0, dtype=float), SLACK / len(new)
    sample = slice(None, None, 1 + old.size // MOST_CELLS)
    known, weight = old[sample].astype(float), weight[sample]

    def loss(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        odds = known @ slopes
        total = logsumexp(odds, b=weight)
        gap = (weight * np.exp((odds - total).clip(max=700))) @ known - target
        return total - target @ slopes + ridge * slopes @ slopes / 2, gap + ridge * slopes

    slopes = minimize(loss, np.zeros(len(target)), jac=True, method="L-BFGS-B").x
    return old @ slopes, new @ slopes
