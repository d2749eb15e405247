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
from ivdl_torch.inference.estimates import WEAK, Estimate, as_row, percent
from ivdl_torch.inference.moments import Moments, average, in_late_score, mean_allowance
from ivdl_torch.inference.scored import Scored
from ivdl_torch.settings import check_number
from ivdl_torch.study.features import NumberColumn

DRAWS = 4000  # Of a quantile's error. More only steady its last digit.
MANY_STRATA = 20  # Fewer cannot show how much strata differ.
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
    """

    share: Estimate
    treated: Estimate
    untreated: Estimate
    covariates: pd.DataFrame

    def __repr__(self) -> str:
        means = f"Mean outcome if treated: {self.treated}\nIf untreated: {self.untreated}"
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
        warnings.warn(f"{message} Report late().robust_set() alone.", IVDLWarning, stacklevel=3)


def describe_compliers(scored: Scored, alpha: float) -> Compliers:
    rows = scored.scores
    reduced_form, first_stage = rows["outcome_score"].to_numpy(), rows["uptake_score"].to_numpy()
    # Centred, or the noise in the two models of uptake would be multiplied by the outcome's level.
    center = average(rows, rows["outcome"]).value
    taken = Adjuster(scored).score(((rows["outcome"] - center) * rows["treatment"]).to_numpy())
    share, strata = average(rows, first_stage), scored.schema.strata
    # A stratum's level cancels in an effect but not in a mean, so many strata count as a sample.
    if strata and strata["count"] >= MANY_STRATA and is_nested(rows):
        rows = rows.assign(cluster=rows["stratum"], inflation=1.0)
    moments = Moments.of(
        rows, taken + center * first_stage, taken - reduced_form + center * first_stage, first_stage
    )
    means = (moments.ratio(column, 2) for column in (0, 1))
    treated, untreated = (Estimate(mean.value, mean.stderr, mean.degrees) for mean in means)
    if "bias" in rows:  # Only their gap is corrected, and the bias may lie in either.
        parts = (mean_allowance(rows, in_late_score(rows, name)) for name in ("bias", "allowance"))
        allowance = math.hypot(*parts) / abs(moments.means[2])
        treated, untreated = treated.allowing(allowance), untreated.allowing(allowance)
    share = replace(share, value=abs(share.value))
    return Compliers(share, treated, untreated, profile(scored, alpha))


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
