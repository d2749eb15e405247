"""Balke and Pearl's bounds on the ATE, which assume nothing of who complies."""

import warnings
from itertools import product

import numpy as np
from scipy.optimize import linprog

from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.inference.adjusting import Adjuster
from ivdl_torch.inference.bias import warn_if_uncorrected
from ivdl_torch.inference.estimates import t_statistic
from ivdl_torch.inference.moments import average
from ivdl_torch.inference.scored import Scored

# Standard errors by which one of the four inequalities must fail. Chance does that once in 40.
REFUTED = 2.5
# A type is its treatment in each arm, and its outcome under each treatment.
TYPES = np.array(list(product((0, 1), repeat=4)))
CELLS = [(0, 0), (0, 1), (1, 0), (1, 1)]  # Treatment and outcome.
SEEN_IN = np.array(
    [(TYPES[:, z] == a) & (TYPES[:, 2 + a] == y) for a, y in CELLS for z in (0, 1)], float
)


def ate_bounds(scored: Scored) -> tuple[float, float]:
    rows, gap, names = scored.scores, scored.schema.outcome_gap, scored.schema.names
    if gap is None:
        raise InputError(
            f"Bounds need an outcome with two values, and {names['outcome']!r} has more. Cut it at "
            "a threshold, and fit again."
        )
    warn_if_uncorrected(rows, "bounds")
    counted = rows["outcome"][rows["weight"] > 0]
    high, adjuster = rows["outcome"] > counted.min() + gap / 2, Adjuster(scored)
    inside = {(a, y): ((rows["treatment"] == a) & (high == y)).to_numpy(float) for a, y in CELLS}
    scores = {cell: adjuster.mean_scores(values) for cell, values in inside.items()}
    # No one can have both outcomes under one treatment.
    excess = [average(rows, scores[a, y][0] + scores[a, 1 - y][1] - 1) for a, y in CELLS]
    worst = max(excess, key=t_statistic)
    if worst.value > 1e-9 and t_statistic(worst) > REFUTED:
        raise InputError(
            f"There are no bounds, since the data refute the instrument {names['instrument']!r}: "
            f"no mix of people fits both of its arms (by {t_statistic(worst):.1f} standard "
            "errors). It is not random, or it reaches the outcome by another path."
        )
    if worst.value > 1e-6:
        message = "No mix of people fits both arms exactly, though noise may be why."
        warnings.warn(f"{message} These bounds are the nearest mix's.", IVDLWarning, stacklevel=3)
    chances = [average(rows, score).value for cell in CELLS for score in scores[cell]]
    nearest = SEEN_IN @ nearest_mix(np.array(chances))
    effect = gap * (TYPES[:, 3] - TYPES[:, 2])
    lower, upper = (
        sign * linprog(sign * effect, A_eq=SEEN_IN, b_eq=nearest).fun for sign in (1, -1)
    )
    return float(lower), float(upper)


def nearest_mix(chances: np.ndarray) -> np.ndarray:
    """Shares of the types whose cells miss these chances by the least in all."""
    slack = np.eye(len(chances))
    is_type = np.arange(len(TYPES) + 2 * len(chances)) < len(TYPES)
    system = np.vstack([np.hstack([SEEN_IN, slack, -slack]), is_type])
    return linprog(1.0 * ~is_type, A_eq=system, b_eq=[*chances, 1]).x[is_type].clip(0)
