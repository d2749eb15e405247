"""The event study of a roll-out: the instrument's effects by time since adoption.

The fixed effects and the features' slopes are fitted to the rows without the instrument, and the
estimates are the mean residuals of all rows at each time (Gardner, 2022; Borusyak, Jaravel and
Spiess, 2024). So effects that differ between cohorts or over time leak into no other period.
"""

import math
import re
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.special import fdtrc

from ivdl_torch.inference.estimates import Estimate, as_record
from ivdl_torch.inference.moments import Moments, average
from ivdl_torch.inference.scored import Scored
from ivdl_torch.levels import NotConverged, Projection

FARTHEST = 10  # Periods before and after adoption. Those beyond are pooled with the last.
LEAST_CLUSTERS = 20  # So are those that fewer clusters reach, or fewer than all that adopt.
MOST_CELLS = 2**24  # Of rows times columns. A larger study is cut to a sample of its units.
NAMED_LIKE_TIME = re.compile(r"year|period|time|date|quarter|month|week|day|wave|^t$", re.I)


class Rollout(NamedTuple):
    """The places of two absorbed sets, and each row's time since adoption, if its unit adopts."""

    unit: int
    period: int
    time: np.ndarray


def find_rollout(scored: Scored) -> Rollout | None:
    """Units and periods such that the instrument, once it has reached a unit, stays."""
    rows, names = scored.scores, scored.schema.level_columns
    sets = (scored.schema.fixed_effects or {})["sets"]

    def likeliest(pair: tuple[int, int]) -> tuple[bool, int, int]:
        """Units that are numbered in the order of their adoption would pass for periods too."""
        unit, period = (sets[place] for place in pair)
        return not NAMED_LIKE_TIME.search(period["name"]), period["levels"], -unit["levels"]

    for unit, period in sorted(permutations(range(len(sets)), 2), key=likeliest):
        periods, is_counted = rows[names[period]], rows["weight"] > 0
        start = (
            periods.where(rows["offer"] & is_counted).groupby(rows[names[unit]]).transform("min")
        )
        if sets[period]["is_ordered"] and ((periods >= start) == rows["offer"])[is_counted].all():
            return Rollout(unit, period, (periods - start).clip(-FARTHEST, FARTHEST).to_numpy())
    return None


def event_study(scored: Scored) -> dict[str, Any] | None:
    """The summary's ``rollout``, if the study is one."""
    if "offer" not in scored.scores or not (rollout := find_rollout(scored)):
        return None
    schema = scored.schema
    rows = scored.scores.assign(time=rollout.time)
    units = rows[schema.level_columns[rollout.unit]]
    if "cluster" not in rows:
        rows = rows.assign(cluster=units).drop(columns="inflation")
    encoder = scored.encoder([*schema.covariates.columns, *schema.controls.columns])
    every = 1 + len(rows) * (encoder.width + rows["time"].nunique()) // MOST_CELLS
    is_used = (rows["weight"] > 0) & (pd.util.hash_array(units.to_numpy()) % every == 0)
    is_used = is_used.to_numpy() & is_comparable(rows, schema.level_columns, is_used)
    rows = rows[is_used]
    if not rows["offer"].any():
        return None
    features = encoder.transform(scored.covariates[encoder.columns][is_used], warn=False)
    try:
        imputed = Imputed(rows, schema.level_columns, features.astype(float))
        found = imputed.results()
    except NotConverged:
        return None
    names = [each["name"] for each in (schema.fixed_effects or {})["sets"]]
    offered = scored.scores[scored.scores["offer"]]
    return found | {
        "unit": names[rollout.unit],
        "period": names[rollout.period],
        "rows": len(rows),
        "negative_share": average(offered, ~offered["instrument"]).value,
    }


def is_comparable(rows: pd.DataFrame, names: list[str], is_used: pd.Series) -> np.ndarray:
    """Whether rows without the instrument link all of a row's levels."""
    levels = Projection(rows[names].to_numpy(), (is_used & ~rows["offer"]).to_numpy(float))
    parts = connected_components(levels.overlap != 0)[1][levels.indicators.indices]
    return np.ptp(parts.reshape(len(rows), -1), axis=1) == 0


class Imputed:
    """Mean residuals by time since adoption, with errors that allow for the fit behind them."""

    def __init__(self, rows: pd.DataFrame, names: list[str], features: np.ndarray) -> None:
        self.rows, self.is_before = rows, ~rows[["offer"]].to_numpy()
        weight = rows[["weight"]].to_numpy(float)
        self.fitted_weight = weight * self.is_before
        self.levels = Projection(rows[names].to_numpy(), self.fitted_weight[:, 0])
        net = self.levels.residuals(features) if features.size else features
        values, vectors = np.linalg.eigh(net.T @ (net * self.fitted_weight))
        is_left = values > 1e-9 * self.fitted_weight.sum()  # The features have unit scales.
        self.features = net @ vectors[:, is_left] / np.sqrt(values[is_left])
        time = pooled_times(rows)
        self.times = np.sort(time.dropna().unique())
        self.marks = time.to_numpy()[:, None] == self.times
        self.clusters = rows["cluster"].groupby(time).nunique().to_numpy()
        self.shares = (weight * self.marks).sum(0) / weight.sum()
        self.pull = self.marks - self.is_before * self.spread(weight * self.marks)

    def spread(self, weighted: np.ndarray) -> np.ndarray:
        return self.levels.spread(weighted) + self.features @ (self.features.T @ weighted)

    def scores(self, values: pd.Series) -> np.ndarray:
        """Shape ``(times, rows)``, with the estimates as their means."""
        column = values.to_numpy(float)[:, None]
        terms = self.pull * (column - self.spread(column * self.fitted_weight))
        means = np.average(terms, 0, self.rows["weight"]) / self.shares
        return (means + (terms - self.marks * means) / self.shares).T

    def results(self) -> dict[str, Any]:
        rows, is_after = self.rows, self.times >= 0
        outcome, treatment = self.scores(rows["outcome"]), self.scores(rows["treatment"])
        points = []
        for time, count, *pair in zip(self.times, self.clusters, outcome, treatment, strict=True):
            moments = Moments.of(rows, *pair)
            found = {"reduced_form": moments.mean(0), "first_stage": moments.mean(1)}
            found |= {"late": moments.ratio()} if time >= 0 else {}
            points.append({"time": int(time)} | {k: on_few(v, count) for k, v in found.items()})
        # Cohorts differ in their covariates, so only what the fitted effects leave shows a drift.
        rest = self.scores(rows["outcome"] - rows["effect"] * rows["treatment"])[is_after]
        pooled = (self.shares[is_after] @ each[is_after] for each in (outcome, treatment))
        return {
            "points": points,
            "late": on_few(Moments.of(rows, *pooled).ratio(), self.clusters[is_after].max()),
            # The residuals before adoption sum to zero, so the earliest time adds nothing.
            "pre_trends": wald_test(rows, outcome[~is_after][1:], self.clusters[~is_after]),
            "drift": wald_test(rows, rest[1:] - rest[:1], self.clusters[is_after]),
        }


def pooled_times(rows: pd.DataFrame) -> pd.Series:
    counts = rows.groupby("time")["cluster"].nunique()
    common = counts.index[counts >= min(LEAST_CLUSTERS, counts.max())]
    return rows["time"].clip(min(common.min(), -1), max(common.max(), 0))


def on_few(estimate: Estimate, clusters: int) -> dict[str, float]:
    """The record of a mean that rests on only so many of the clusters."""
    factor = math.sqrt(clusters / (clusters - 1)) if clusters > 1 else math.inf
    degrees = min(estimate.degrees, max(clusters - 1, 1))
    return as_record(Estimate(estimate.value, estimate.stderr * factor, degrees))


def wald_test(
    rows: pd.DataFrame, scores: np.ndarray, clusters: np.ndarray
) -> dict[str, Any] | None:
    """Hotelling's test that the means of ``(count, rows)`` scores are all zero."""
    if not len(scores):
        return None
    moments = Moments.of(rows, *scores)
    degrees = min(moments.degrees, clusters.min() - 1)
    values, vectors = np.linalg.eigh(moments.covariance)
    is_real = values > 1e-9 * values[-1]
    count, spare = int(is_real.sum()), degrees - is_real.sum() + 1
    if not count or spare < 1:
        return None
    squares = np.sum((moments.means @ vectors[:, is_real]) ** 2 / values[is_real])
    statistic = float(squares * spare / (degrees + 1) / count)
    return {"statistic": statistic, "periods": count, "p_value": fdtrc(count, spare, statistic)}
