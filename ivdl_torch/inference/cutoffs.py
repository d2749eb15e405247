"""Checks of the rows near a cutoff: whether they crowd to one side, and how many decide."""

import numpy as np
import pandas as pd

from ivdl_torch.inference.estimates import CLEAR, as_row
from ivdl_torch.inference.moments import average, copies_of, reweighted
from ivdl_torch.study.bandwidth import triangular

LEAST_TIED = 10  # Fewer rows would warn by chance.


def bunching(scores: pd.DataFrame) -> dict[str, float]:
    """The share of the rows at the cutoff that lie above it, less that below.

    As in McCrary's test, the null is a density with no jump. Among rows equally far from the
    cutoff, that gap then tends to 0 with the distance, so this is a local linear intercept.
    """
    distance = scores["distance"].to_numpy(float)
    # Whole points pair up around the middle between the two sides, not around the cutoff.
    middle = (distance[distance < 0].max() + distance[distance >= 0].min()) / 2
    reach = min(1 - abs(middle), middle - distance.min(), distance.max() - middle)
    away = np.abs(distance - middle) / reach
    kernel = triangular(away) / triangular(distance).clip(min=1e-7)
    rows = reweighted(scores, kernel)
    terms, weight = np.column_stack([np.ones(len(away)), away]), rows["weight"].to_numpy()
    weighted = terms.T * weight / weight.sum()
    smoother = np.linalg.pinv(weighted @ terms)
    side = np.where(distance >= 0, 1.0, -1.0)
    line = smoother @ weighted @ side
    return as_row(average(rows, line[0] + terms @ smoother[0] * (side - terms @ line)), 0.05)


def misplaced_ties(scores: pd.DataFrame) -> int:
    """The rows exactly at the cutoff, if they clearly take the treatment as those below it do."""
    distance, taken = scores["distance"].to_numpy(float), scores["treatment"].to_numpy(float)
    weight = scores["weight"].to_numpy(float)
    if np.count_nonzero(tied := (distance == 0) & (weight > 0)) < LEAST_TIED:
        return 0
    below, above = (
        np.polynomial.Polynomial.fit(distance[side], taken[side], 1, w=weight[side] ** 0.5)(0)
        for side in (distance < 0, distance > 0)
    )
    own = average(scores, taken, tied)
    is_misplaced = abs(own.value - above) > max(abs(own.value - below), CLEAR * own.stderr)
    return int(copies_of(scores) @ tied) if is_misplaced else 0


def effective_clusters(scores: pd.DataFrame) -> float | None:
    """Kish's number of clusters, by their parts of a jump's variance."""
    weight = (scores["weight"] * scores["tilt"]).abs()
    ways = scores.columns.intersection(["cluster", "second_cluster"])
    parts = (weight.groupby(scores[way]).sum() ** 2 for way in ways)
    return min((float(each.sum() ** 2 / (each**2).sum()) for each in parts), default=None)
