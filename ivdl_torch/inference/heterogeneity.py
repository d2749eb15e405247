"""Is the variation real? The scores Γ judge the predictions that were made out of fold.

Predictions are compared only within a fold. A fold of low outcomes lowers the other folds'
predictions and not its own, which across folds would look like a pattern.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import stdtr, xlogy

from ivdl_torch.inference.estimates import Estimate, as_row, t_statistic
from ivdl_torch.inference.moments import (
    Moments,
    average,
    effect_allowance,
    mean_allowance,
    reweighted,
)
from ivdl_torch.settings import check_count

TOP_SHARES = np.arange(1, 21) / 20


@dataclass(frozen=True, eq=False)
class Calibration:
    """How well the predicted differences between rows hold up.

    Attributes:
        slope: The real difference in effect per unit of predicted difference. It is 1 for
            calibrated predictions and 0 for noise.
        p_value: One-sided p-value of the hypothesis that the predictions are noise.
        quantiles: The average effect in equal groups, from the lowest predictions to the highest.
    """

    slope: Estimate
    p_value: float
    quantiles: pd.DataFrame = field(repr=False)


@dataclass(frozen=True, eq=False)
class Ranking:
    """What is gained by treating the rows with the highest predictions first.

    Attributes:
        autoc: The area under ``curve``, which rewards finding a few rows that gain much.
        qini: That area with each point weighted by its share, which rewards a broad ordering.
        curve: The TOC: the average effect in each top share, less the average over everyone.
    """

    autoc: Estimate
    qini: Estimate
    curve: pd.DataFrame = field(repr=False)


def widened(estimate: Estimate) -> Estimate:
    """Allow for the data that folds share.

    Each of two rows helps to predict the other, so noise in that pair enters the sum twice and
    can double its variance. Splitting the rows in halves would cost the same, and a refit.
    """
    return Estimate(estimate.value, estimate.stderr * math.sqrt(2), estimate.degrees)


def calibration_slope(scores: pd.DataFrame) -> Estimate:
    """The slope of Γ on the prediction, weighted by precision, with an intercept for each fold."""
    rows = reweighted(scores, scores["precision"])
    fold, weight = scores["fold"].to_numpy(np.intp), rows["weight"].to_numpy()
    totals = np.bincount(fold, weight).clip(1e-300)
    effect, score = (scores[name].to_numpy(float) for name in ("effect", "effect_score"))
    rounding = 1e-6 * max(effect.max(), -effect.min())
    effect, score = (
        column - (np.bincount(fold, weight * column) / totals)[fold] for column in (effect, score)
    )
    if max(effect.max(), -effect.min()) <= rounding:
        return Estimate(math.nan, math.inf)
    # The effects may have learnt a bias that Γ holds too, so they are allowed to line up with it.
    moments = Moments.of(rows, effect * score, effect * effect)
    allowance = mean_allowance(rows, effect * effect_allowance(scores)) / moments.means[1]
    return widened(moments.ratio()).allowing(allowance)


def one_sided(slope: Estimate) -> float:
    """The p-value against a positive slope. Flat predictions are no evidence at all."""
    return float(stdtr(slope.degrees, -t_statistic(slope))) if math.isfinite(slope.stderr) else 1.0


def calibrate(scores: pd.DataFrame, groups: int, alpha: float) -> Calibration:
    check_count("groups", groups, 2, 100)
    ranks, table = Ranks.of(scores), {}
    for group in range(groups):
        inside = ranks.in_top(1 - group / groups) - ranks.in_top(1 - (group + 1) / groups)
        effect = widened(average(scores, scores["effect_score"], inside))
        effect = effect.allowing(
            mean_allowance(reweighted(scores, inside), effect_allowance(scores))
        )
        predicted = average(scores, scores["effect"], inside).value
        table[group + 1] = {"predicted": predicted, **as_row(effect, alpha)}
    slope = calibration_slope(scores)
    quantiles = pd.DataFrame.from_dict(table, orient="index").rename_axis("quantile")
    return Calibration(slope, one_sided(slope), quantiles)


def rank(scores: pd.DataFrame, alpha: float) -> Ranking:
    ranks = Ranks.of(scores)
    score = scores["effect_score"].to_numpy() - average(scores, scores["effect_score"]).value

    def contrast(factor: np.ndarray) -> Estimate:
        allowance = mean_allowance(scores, factor * effect_allowance(scores))
        return widened(average(scores, factor * score)).allowing(allowance)

    # Both areas are averages of Γ, with weights -log(u) - 1 and 1/2 - u at the rank u.
    autoc = contrast((xlogy(ranks.start, ranks.start) - xlogy(ranks.end, ranks.end)) / ranks.width)
    qini = contrast((1 - ranks.start - ranks.end) / 2)
    points = [as_row(contrast(ranks.in_top(share) / share - 1), alpha) for share in TOP_SHARES]
    return Ranking(autoc, qini, pd.DataFrame(points, pd.Index(TOP_SHARES, name="share")))


@dataclass(frozen=True)
class Ranks:
    """The stretch of its fold's weight that each row and its ties take up, from 0 at the top."""

    start: np.ndarray
    end: np.ndarray

    @classmethod
    def of(cls, scores: pd.DataFrame) -> "Ranks":
        effect, weight = scores["effect"].to_numpy(), scores["weight"].to_numpy(float)
        start, end = np.zeros((2, len(scores)))
        for rows in scores.groupby("fold").indices.values():
            _, place = np.unique(-effect[rows], return_inverse=True)
            edges = np.append(0, np.bincount(place, weight[rows]).cumsum())
            edges /= edges[-1] or 1
            start[rows], end[rows] = edges[place], edges[place + 1]
        return cls(start, end)

    @property
    def width(self) -> np.ndarray:
        return np.maximum(self.end - self.start, 1e-12)

    def in_top(self, share: float) -> np.ndarray:
        """How much of each row lies in the top share. Ties at its edge each count in part."""
        return ((share - self.start) / self.width).clip(0, 1)
