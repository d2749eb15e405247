"""What fixed effects carry from one row's score to another's.

The effects are fitted to all the rows of a level, so an error in Δ̃ for one group shows in the
residuals of the others. The groups' averages therefore solve one joint IV regression of the
residual on the treatment within each.
"""

import numpy as np
import pandas as pd

from ivdl_torch.inference.estimates import t_statistic
from ivdl_torch.inference.moments import average
from ivdl_torch.inference.scored import Scored
from ivdl_torch.levels import Projection

TRACE = 1e-12  # Of its weight, for a row that adds to a group's error but not to its size.


def projection_of(scored: Scored) -> Projection:
    levels = scored.scores[scored.schema.level_columns].to_numpy()
    return Projection(levels, scored.scores["weight"].to_numpy(float))


def own_strength(scored: Scored, marks: np.ndarray) -> np.ndarray:
    """The first stage's F for the treatment within each of the groups that ``marks`` has.

    A group that the instrument never reaches has a g too, since it is the others' comparison.
    """
    rows, within = scored.scores, projection_of(scored)
    instrument = (np.where(rows["instrument"], 1, -1) * rows["instrument_weight"]).to_numpy()
    treatment = rows["treatment"].to_numpy(float)
    treatment = treatment - np.average(treatment, weights=within.weight)

    def strength(is_inside: np.ndarray) -> float:
        net = within.residuals(np.column_stack([instrument, treatment]) * is_inside[:, None])
        products = net.prod(1)
        is_left = np.abs(net).max(0) > 1e-6 * np.array([1, treatment.std()])
        return t_statistic(average(rows, products)) ** 2 if is_left.all() else 0.0

    return np.array([strength(each) for each in marks.T])


def spillover(scored: Scored, basis: np.ndarray, score: str) -> np.ndarray:
    """What each row adds to its ``score`` times each column of the ``(rows, columns)`` basis."""
    rows, within = scored.scores, projection_of(scored)
    weight, treatment = within.weight[:, None], rows[["treatment"]].to_numpy(float)
    instrument = np.where(rows["instrument"], 1, -1) * rows["instrument_weight"]
    if score == "effect_score":
        instrument, reach = instrument / rows["compliance"], np.ones((len(rows), 1))
    else:
        instrument, reach = instrument * rows["late_weight"], rows[["uptake_score"]].to_numpy()
    own = basis * instrument.to_numpy()[:, None]
    net = within.residuals(own)
    jacobian = net.T @ (basis * weight * (treatment - np.average(treatment, weights=weight)))
    joint = net @ np.linalg.pinv(jacobian, 1e-9).T @ (basis.T @ (basis * weight * reach))
    return (joint - own) * rows[["residual"]].to_numpy()


def with_spillover(
    rows: pd.DataFrame, is_inside: np.ndarray, score: str, added: np.ndarray
) -> pd.DataFrame:
    """All the rows, as a frame whose averages and their errors are those of one group."""
    share = np.where(is_inside, 1, TRACE)
    return rows.assign(weight=rows["weight"] * share, **{score: rows[score] + added / share})
