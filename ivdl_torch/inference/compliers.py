"""Who the compliers are, and how the treatment moves their outcome's distribution."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.inference.adjusting import Adjuster
from ivdl_torch.inference.bias import warn_if_uncorrected
from ivdl_torch.inference.estimates import (
    WEAK,
    Estimate,
    RatioEstimate,
    ReciprocalEstimate,
    as_record,
    as_row,
    percent,
)
from ivdl_torch.inference.moments import Moments, average, in_late_score, mean_allowance
from ivdl_torch.inference.scored import Scored
from ivdl_torch.settings import check_number
from ivdl_torch.study.features import NumberColumn

DRAWS = 4000  # Of a quantile's error. More only steady its last digit.
MANY_STRATA = 20  # Fewer cannot show how much strata differ.
CURVE = tuple(f"survival_{tenth}" for tenth in range(1, 11))  # At each tenth of the horizon.
FEW_VALUES = 20  # With fewer, as for a count, the draws are far from normal and give the limits.


@dataclass(frozen=True, repr=False, eq=False)
class Compliers:
    """Those whose treatment the instrument changes.

    Attributes:
        share: Their share of everyone.
        treated: Their mean outcome with the treatment.
        untreated: Their mean outcome without it. The two differ by the LATE.
        covariates: Their mean of each covariate and control, beside that of ``everyone``. The
            p-value is that of no difference between the two.
        risk_ratio: For an outcome with two values, their chance of the greater one if treated,
            over that if not. For survival it is their chance of the event. Otherwise ``None``.
        number_needed_to_treat: Likewise, how many of them are treated for each changed outcome.
    """

    share: Estimate
    treated: Estimate
    untreated: Estimate
    covariates: pd.DataFrame
    risk_ratio: Estimate | None = None
    number_needed_to_treat: Estimate | None = None

    def __repr__(self) -> str:
        means = f"Mean outcome if treated: {self.treated}\nIf untreated: {self.untreated}"
        if self.risk_ratio:
            means += f"\nRisk ratio: {self.risk_ratio}, of the greater value or of the event"
            means += f"\nNumber needed to treat: {self.number_needed_to_treat}"
        table = "" if self.covariates.empty else f"\n\n{self.covariates}"
        return f"Share of compliers: {self.share}\n{means}{table}"


def check_monotone(diagnostics: dict[str, Any], subject: str, warn: bool = True) -> None:
    if diagnostics["compliance"]["changes_sign"]:
        raise InputError(
            f"{subject} needs an instrument that pushes everyone the same way, and this one pushes "
            f"{percent(diagnostics['compliance']['reversed_share'])} of the rows the opposite way. "
            "Fit the groups that it moves one way apart."
        )
    if warn and (strength := diagnostics["strength"]) is not None and strength < WEAK:
        message = f"The instrument is weak (F = {strength:.1f}), so these intervals may mislead."
        warnings.warn(f"{message} See summary().verdict.", IVDLWarning, stacklevel=3)


def describe_compliers(scored: Scored, alpha: float) -> Compliers:
    rows = scored.scores
    moments, allowance = mean_outcomes(scored, Adjuster(scored), rows["outcome"], "outcome_score")
    means = (moments.ratio(column, 2) for column in (0, 1))
    treated, untreated = (Estimate(m.value, m.stderr, m.degrees).allowing(allowance) for m in means)
    share = average(rows, rows["uptake_score"])
    risks = compare_risks(scored) if scored.schema.outcome_gap else {}
    share = replace(share, value=abs(share.value))
    return Compliers(share, treated, untreated, profile(scored, alpha), **risks)


def mean_outcomes(
    scored: Scored, adjuster: Adjuster, outcome: pd.Series, score: str | None = None
) -> tuple[Moments, float]:
    """Moments whose first two means, over the third, are the compliers' if treated and if not.

    ``score`` names the outcome's N, if the fit has it. The number is the allowance for each mean.
    """
    rows, strata = scored.scores, scored.schema.strata
    first_stage, values = rows["uptake_score"].to_numpy(), outcome.to_numpy(float)
    # Centred, or the noise in the two models of uptake would be multiplied by the outcome's level.
    center = average(rows, values).value
    reduced_form = rows[score].to_numpy() if score else adjuster.score(values - center)
    treated = adjuster.score((values - center) * rows["treatment"].to_numpy())
    treated += center * first_stage
    # A stratum's level cancels in an effect but not in a mean, so many strata count as a sample.
    if strata and strata["count"] >= MANY_STRATA and is_nested(rows):
        rows = rows.assign(cluster=rows["stratum"], inflation=1.0)
    moments = Moments.of(rows, treated, treated - reduced_form, first_stage)
    if not score or "bias" not in rows:
        return moments, 0.0
    # Only their gap is corrected, and the bias may lie in either.
    parts = (mean_allowance(rows, in_late_score(rows, name)) for name in ("bias", "allowance"))
    return moments, math.hypot(*parts) / abs(moments.means[2])


def compare_risks(scored: Scored) -> dict[str, Estimate]:
    """The risk ratio and the number needed to treat, for an outcome with two values."""
    rows, schema = scored.scores, scored.schema
    lesser = rows["outcome"].min() if schema.lesser_outcome is None else schema.lesser_outcome
    risk = rows["outcome"] - lesser
    if "horizon" in (schema.incomplete or {}):  # The risk is the event's, and not survival's.
        risk, scored = (
            1 - risk,
            replace(scored, scores=rows.assign(outcome_score=-rows["outcome_score"])),
        )
    moments, allowance = mean_outcomes(scored, Adjuster(scored), risk, "outcome_score")
    ratio, risks = moments.ratio(0, 1), moments.means[:2] / (moments.means[2] or math.nan)
    risk_ratio = RatioEstimate(math.nan, math.inf)
    if risks[1] > 0:  # Noise can put a rare risk under zero.
        risk_ratio = RatioEstimate(max(ratio.value, 0.0), ratio.stderr, ratio.degrees)
        risk_ratio = risk_ratio.allowing(allowance * math.hypot(1, ratio.value) / risks[1])
    scores = Moments.of(rows, rows["outcome_score"], rows["uptake_score"] * schema.outcome_gap)
    difference = scores.allowing(rows, in_late_score(rows, "allowance")).ratio()
    return {"risk_ratio": risk_ratio, "number_needed_to_treat": ReciprocalEstimate.of(difference)}


def risk_record(scored: Scored) -> dict[str, Any]:
    """The summary's ``risks``, but for the number to treat, which follows from the LATE."""
    schema = scored.schema
    greater = (schema.lesser_outcome or 0) + (schema.outcome_gap or 0)
    subject = (
        "the event" if "horizon" in (schema.incomplete or {}) else f"an outcome of {greater:g}"
    )
    return {"of": subject, "risk_ratio": as_record(compare_risks(scored)["risk_ratio"])}


def survival_curves(scored: Scored) -> list[dict[str, Any]]:
    """The compliers' chances of surviving to each tenth of the horizon, if treated and if not."""
    adjuster, horizon, points = Adjuster(scored), (scored.schema.incomplete or {})["horizon"], []
    for tenth, name in enumerate(CURVE, 1):
        moments = mean_outcomes(scored, adjuster, scored.scores[name])[0]
        treated, untreated = (as_record(moments.ratio(column, 2)) for column in (0, 1))
        points.append({"time": horizon * tenth / 10, "treated": treated, "untreated": untreated})
    return points


def is_nested(rows: pd.DataFrame) -> bool:
    """Whether each cluster, if there are any, lies in one stratum."""
    return "cluster" not in rows or rows.groupby("cluster")["stratum"].nunique().max() == 1


def profile(scored: Scored, alpha: float) -> pd.DataFrame:
    """Strata count by their size here. A number's means leave out the rows that lack it."""
    rows, table = scored.scores, {}
    first_stage = (rows["uptake_score"] / rows.get("late_weight", 1)).to_numpy()
    for column in scored.covariates:
        encoder = scored.encoder(column)
        features = encoder.transform(scored.covariates[[column]], warn=False)
        features = features * encoder.scale + encoder.center
        (part,) = encoder.parts
        for name, values in zip(encoder.feature_names, features.T, strict=True):
            has_gaps = isinstance(part, NumberColumn) and part.has_missing and name == column
            seen = 1 - features[:, -1] if has_gaps else np.ones(len(rows))
            everyone = average(rows, values, seen).value
            centred = (values - everyone) * seen
            gap = Moments.of(rows, centred * first_stage, seen * first_stage).ratio()
            mean = as_row(Estimate(everyone + gap.value, gap.stderr, gap.degrees), alpha)
            moved = centred * (
                first_stage - Moments.of(rows, seen * first_stage, seen).ratio().value
            )
            table[name] = mean | {"p_value": average(rows, moved).p_value, "everyone": everyone}
    columns = ["value", "stderr", "lower", "upper", "p_value", "everyone"]
    return pd.DataFrame.from_dict(table, "index", columns=columns).rename_axis("covariate")


def quantile_effects(scored: Scored, shares: Any, alpha: float) -> pd.DataFrame:
    """Invert the compliers' two distribution functions, and again under their joint error."""
    if scored.schema.outcome_gap is not None:
        raise InputError(
            f"The outcome {scored.schema.names['outcome']!r} has two values, so its quantiles say "
            "no more than late(). Use that, or compliers()."
        )
    if not (shares := list(shares) if np.ndim(shares) else [shares]):
        raise InputError("quantiles is empty. Give shares such as [0.25, 0.5, 0.75].")
    for share in shares:
        check_number("A quantile", share, 0, 1)
    rows, adjuster = scored.scores, Adjuster(scored)
    warn_if_uncorrected(rows, "quantile effects")
    outcome, treated = rows["outcome"].to_numpy(), rows["treatment"].to_numpy(float)
    # The stored outcomes are good to seven digits of their distance from the mean.
    unit = 10 ** -np.ceil(np.log10(3e-7 * abs(outcome - scored.schema.outcome_center) + 1e-100))
    outcome = np.round(outcome * unit) / unit
    choices, implied = (treated - 1, treated), adjuster.implied_weights()
    curves = [Distribution(outcome, implied * choice) for choice in choices]
    first_stage, table = adjuster.score(treated), {}
    normal = ndtri(np.random.default_rng(0).random((2, DRAWS)))
    for share in shares:
        points = [curve.quantile(share) for curve in curves]
        errors = []
        for curve, choice, point in zip(curves, choices, points, strict=True):
            below = (outcome <= point) - curve.below(point)
            errors.append(adjuster.score(below * choice))
        moments = Moments.of(rows, *errors, first_stage)
        effect = Estimate(float(points[1] - points[0]), np.inf, moments.degrees)
        row = as_row(effect, alpha)
        if moments.units > 1 and moments.means[2]:
            sizes, axes = np.linalg.eigh(moments.covariance[:2, :2] / moments.means[2] ** 2)
            draws = share + axes * np.sqrt(sizes.clip(0)) @ normal
            effects = curves[1].quantile(draws[1]) - curves[0].quantile(draws[0])
            row = drawn_row(effect, effects, alpha)
        table[share] = row | {"treated": points[1], "untreated": points[0]}
    return pd.DataFrame.from_dict(table, orient="index").rename_axis("quantile")


def drawn_row(effect: Estimate, draws: np.ndarray, alpha: float) -> dict[str, float]:
    """The error is from the middle 95% of the draws, whose tails are long where data are thin."""
    width = np.ptp(np.quantile(draws, [0.025, 0.975]))
    row = as_row(replace(effect, stderr=float(width / (2 * ndtri(0.975)))), alpha)
    if len(np.unique(draws)) < FEW_VALUES:
        lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], method="nearest")
        beyond = min(np.sum(draws <= 0), np.sum(draws >= 0))
        row |= {"lower": lower, "upper": upper, "p_value": min(1, 2 * (beyond + 1) / len(draws))}
    return row


class Distribution:
    """A distribution function from weights of either sign, sorted so that it rises."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        self.values, place = np.unique(values[weights != 0], return_inverse=True)
        heights = np.bincount(place, weights[weights != 0]).cumsum()
        self.heights = np.sort(heights / heights[-1])

    def below(self, value: np.ndarray) -> np.ndarray:
        return self.heights[np.searchsorted(self.values, value)]

    def quantile(self, share: Any) -> np.ndarray:
        return self.values[np.searchsorted(self.heights, share).clip(max=len(self.values) - 1)]
