"""Measurements of how far a fit's numbers can be trusted. `checks.warnings` words them."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.inference import moments
from ivdl_torch.inference.estimates import CLEAR, FALSE_ALARMS, critical_value, t_statistic
from ivdl_torch.inference.moments import Moments, average, copies_of, reweighted, sample_rows
from ivdl_torch.inference.scored import Scored
from ivdl_torch.inference.totals import FLAGS, Totals

# Overlap is lacking under this part of z's rarer value's share, so a rare instrument can have it.
LEAST_OVERLAP = 0.1
APART = 10  # Times the next row's part of the variance. Less would call a long tail an outlier.


def diagnose(totals: Totals, scored: Scored) -> dict[str, Any]:
    """Every diagnostic, as ``summary.json`` holds them."""
    late, scores = totals.late(), scored.scores
    sample = sample_rows(scores, moments.SAMPLE_ROWS)
    return {
        "first_stage": late.first_stage.value,
        "strength": late.strength,
        "compliance": spread(sample, sample["raw_compliance"]) | compliance(scores),
        "overlap": spread(sample, sample["propensity"]) | overlap(sample),
        "outliers": outliers(totals),
        "clipped": {flag: totals.counts[flag] for flag in FLAGS},
        "effective_size": effective_size(totals, scores),
        "balance": balance(scored),
        "nuisance_fit": nuisance_fit(sample),
        "direct_effect": direct_effect(totals),
    }


def spread(rows: pd.DataFrame, column: pd.Series) -> dict[str, float]:
    """The 5th, 50th and 95th percentiles."""
    low, median, high = moments.quantiles(rows, column, [0.05, 0.5, 0.95]).tolist()
    return {"low": low, "median": median, "high": high}


def compliance(scores: pd.DataFrame) -> dict[str, Any]:
    """Where δ is estimated to be tiny or of the rarer sign, and whether held-out rows agree."""
    weight, uptake = scores["weight"].to_numpy(float), scores["uptake_score"].to_numpy()
    floored = scores["compliance_floored"].to_numpy(bool)
    negative = scores["raw_compliance"].to_numpy() < 0
    negative_share = weight @ negative / weight.sum()
    # Estimates of δ cross zero by noise alone, so D must confirm the sign on both sides.
    changes_sign = (
        negative.any()
        and t_statistic(average(scores, uptake, negative)) < -CLEAR
        and t_statistic(average(scores, uptake, ~negative)) > CLEAR
    )
    reach = math.nan
    if floored.any():
        reach = average(scores, uptake / scores["compliance"].to_numpy(), floored).value
    return {
        "floored_share": weight @ floored / weight.sum(),
        "floored_reach": reach,
        "reversed_share": min(negative_share, 1 - negative_share),
        "changes_sign": bool(changes_sign),
    }


def overlap(scores: pd.DataFrame) -> dict[str, float]:
    """The share of rows that almost always get one value of the instrument."""
    share = average(scores, scores["instrument"]).value
    bound = LEAST_OVERLAP * min(share, 1 - share)
    nearest = np.minimum(scores["propensity"], 1 - scores["propensity"])
    # A stratum of m units can have a low share by chance, so it gets a standard error's grace.
    nearest += np.sqrt(nearest * (1 - 1 / scores.get("inflation", 1)))
    lacking = (nearest < bound) | scores["propensity_clipped"]
    return {"lacking_share": average(scores, lacking).value}


def outliers(totals: Totals) -> dict[str, Any]:
    """The rows that add far more than any other to the LATE's variance, and their share of it."""
    late, rows = totals.late(), totals.largest
    assert rows is not None
    parts = (rows["weight"] * (rows["outcome_score"] - late.value * rows["uptake_score"])) ** 2
    parts = parts.sort_values(ascending=False)
    count = max(np.flatnonzero(parts.values[:-1] > APART * parts.values[1:]) + 1, default=0)
    whole = (late.sampling_stderr * late.first_stage.value * totals.moments.sums[0]) ** 2
    share = min(parts.iloc[:count].sum() / whole, 1) if whole > 0 else 0.0
    return {"share": share, "outcomes": rows["outcome"][parts.index[:count]].tolist()}


def effective_size(totals: Totals, scores: pd.DataFrame) -> dict[str, Any]:
    """Kish's effective number of units, and of rows in each arm once weighted by 1/π_Z."""
    weight = scores["weight"].to_numpy(float) * scores["instrument_weight"].to_numpy()
    z, copies = scores["instrument"].to_numpy(np.intp), copies_of(scores)
    sums, squares = np.bincount(z, weight, 2), np.bincount(z, weight**2 / copies, 2)
    arms = sums**2 / np.where(squares > 0, squares, 1) * totals.counts["rows"] / copies.sum()
    units = min(each.effective_units for each in (totals.moments, *totals.moments.crossed))
    return {"units": units, "arms": arms.tolist()}


def balance(scored: Scored) -> list[dict[str, Any]]:
    """Each feature's gap between the instrument's arms, in standard deviations, worst first."""
    encoders = [each for each in (scored.schema.covariates, scored.schema.controls) if each.width]
    names = [name for encoder in encoders for name in encoder.feature_names]
    if not names:
        return []
    most = moments.sample_size(len(names))
    scores, covariates = sample_rows(scored.scores, most), sample_rows(scored.covariates, most)
    weight, z = scores["weight"].to_numpy(float), scores["instrument"].to_numpy(bool)
    if not (weight[z].any() and weight[~z].any()):
        return []
    parts = [encoder.transform(covariates[encoder.columns], warn=False) for encoder in encoders]
    features = np.hstack(parts).T.astype(float)
    features -= (features @ weight / weight.sum())[:, None]
    deviation = np.sqrt(features**2 @ weight / weight.sum())
    features /= np.where(deviation > 1e-9, deviation, np.inf)[:, None]
    raw, _ = mean_gap(scores, features, weight)
    weighted, stderr = mean_gap(scores, features, weight * scores["instrument_weight"].to_numpy())
    # Bonferroni's bound, with the degrees of freedom of the smaller arm.
    degrees = min(Moments.of(reweighted(scores, marks)).degrees for marks in (z, ~z))
    clear = np.abs(weighted) > critical_value(FALSE_ALARMS / len(names), degrees) * stderr
    return [
        {"feature": names[i], "raw": raw[i], "weighted": weighted[i], "clear": bool(clear[i])}
        for i in np.argsort(-np.abs(weighted), kind="stable")
    ]


def mean_gap(
    scores: pd.DataFrame, features: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The difference in the means of ``(features, rows)`` between arms, and its standard error."""
    z = scores["instrument"].to_numpy(bool)
    signed = np.where(z, weight / weight[z].sum(), -weight / weight[~z].sum())
    # Centring on both arms together keeps the error honest for a level that one arm lacks.
    return features @ signed, moments.standard_errors(scores, features * signed)


def nuisance_fit(scores: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Each nuisance's held-out R², against a model that ignores the covariates."""
    z = scores["instrument"].to_numpy(bool)
    scores = scores.assign(weight=scores["weight"] * abs(scores.get("tilt", 1)))

    def fit(target: str, prediction: Any, by_z: bool) -> dict[str, Any]:
        observed = scores[target].to_numpy(float)
        groups = (z, ~z) if by_z else (None, None)
        baseline = np.where(z, *(average(scores, observed, marks).value for marks in groups))
        plain, error = (observed - baseline) ** 2, (observed - np.asarray(prediction)) ** 2
        gain, total = average(scores, plain - error), average(scores, plain).value
        # Under perfect compliance there is nothing left to explain.
        r_squared = gain.value / total if total > 1e-20 * np.var(observed) else math.nan
        return {"r_squared": r_squared, "clear": abs(t_statistic(gain)) > CLEAR}

    return {
        "propensity": fit("instrument", scores["propensity"], False),
        "outcome": fit("outcome", np.where(z, scores["outcome_1"], scores["outcome_0"]), True),
        "uptake": fit("treatment", np.where(z, scores["uptake_1"], scores["uptake_0"]), True),
    }


def direct_effect(totals: Totals) -> dict[str, float] | None:
    """The instrument's own effects on the outcome that would overturn the LATE.

    A direct effect γ turns the LATE into (mean N - γ) / mean D. So it is zero at γ = mean N, and
    zero joins its robust set once γ reaches the interval of mean N.
    """
    if not (gap := totals.instrument_gap):
        return None
    reduced_form = totals.late().reduced_form
    lower, upper = reduced_form.interval()
    nearest = min(max(0.0, lower), upper)
    return {"to_zero": reduced_form.value / gap, "to_insignificance": nearest / gap}
