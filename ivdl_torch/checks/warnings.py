"""Warnings drawn from the diagnostics. Each gives its number and one remedy."""

from collections.abc import Iterator
from typing import Any

from ivdl_torch.cautions import Caution
from ivdl_torch.checks.comparability import FEW_UNITS, SOME_ROWS, SUSPECT, about_comparability
from ivdl_torch.inference.estimates import WEAK, number, percent, rounded
from ivdl_torch.inference.moments import MANY_ROWS
from ivdl_torch.inference.phrases import chance, is_mostly_allowance, movement
from ivdl_torch.study.schema import Schema

# Each bound trades a missed fault for a needless warning.
LEAST_EFFECTIVE = 1 / 20  # Of an arm's rows, once weighted.
MANY_FLOORED = 0.2  # Of the rows.
LEAST_REACH = 0.6  # The floored rows' real δ over the floor, above which it does little harm.
DOMINANT = 0.8  # The share of the LATE's variance that a few outlying rows make.
WORST_FIT = -0.1  # A nuisance's held-out R².


def warnings_of(content: dict[str, Any], schema: Schema) -> list[str]:
    """The warnings that a summary's content calls for."""
    diagnostics = content["diagnostics"]
    return [
        *about_confounding(diagnostics),
        *about_correction(content),
        *about_encoder(content, schema),
        *schema.warnings,
        *about_comparability(content, schema),
        *about_outliers(diagnostics, schema),
        *about_compliance(diagnostics, schema),
        *about_ranges(content, schema),
        *about_overlap(diagnostics, schema),
        *about_follow_up(content),
        *about_size(content, schema),
        *about_nuisances(diagnostics, schema),
        *about_possibility(content, schema),
    ]


def about_confounding(diagnostics: dict[str, Any]) -> Iterator[Caution]:
    if (leftover := diagnostics["leftover_confounding"]) and leftover["found"]:
        yield Caution(
            "leftover_confounding",
            "The intervals are too narrow to trust: the instrument and the outcome share a "
            f"pattern in {', '.join(map(repr, leftover['columns']))} that the nuisance models did "
            f"not fully learn. The part that shows biases the LATE by {leftover['bias']:.1f} "
            "standard errors, and the whole may be far more; the ATE and single effects share it.",
            "Say how the instrument was assigned: give the groups in which it was drawn as strata, "
            "its true chances as instrument_propensity, or else what set them as controls for the "
            "built-in nuisances.",
            leftover["columns"],
        )


def about_correction(content: dict[str, Any]) -> Iterator[Caution]:
    name = "late" if "late" in content else "ate"
    own = content["bias"][name]
    if is_mostly_allowance(content):
        yield Caution(
            "nuisance_bias",
            f"Most of the {name.upper()}'s error is an allowance for bias: the nuisance models did "
            "not fully learn what the instrument and the outcome share, and the estimate was "
            f"corrected by {abs(own['correction']) / own['sampling_stderr']:.1f} sampling errors. "
            "The allowance is calibrated on simulations, not proven.",
            "Raise effort, unless you can give instrument_propensity or strata.",
        )


def about_encoder(content: dict[str, Any], schema: Schema) -> Iterator[Caution]:
    if "encoder" in content["choices"] and "propensity" not in schema.known:
        yield Caution(
            "unchecked_encoder",
            "If the instrument depends on X, what the encoder missed of that biases the averages, "
            "perhaps by many standard errors, and the check for leftover confounding cannot look "
            "into X.",
            "Give instrument_propensity or strata if you know them.",
        )


def about_compliance(diagnostics: dict[str, Any], schema: Schema) -> Iterator[Caution]:
    compliance = diagnostics["compliance"]
    if diagnostics["strength"] < WEAK:
        moved = movement(abs(diagnostics["first_stage"]), schema.treatment_type)
        yield Caution(
            "weak_instrument",
            f"The instrument is weak: it moves {moved} (F = {diagnostics['strength']:.1f}; {WEAK} "
            "is the usual minimum). The usual intervals and the single effects then mislead.",
            "Gather more rows, or find a stronger instrument.",
            instrument_columns(schema),
        )
    if compliance["changes_sign"] and not schema.arms:
        yield Caution(
            "sign_change",
            f"The instrument moves treatment the opposite way for "
            f"{percent(compliance['reversed_share'])} of rows (δ changes sign), so the LATE is "
            "not an average of anyone's effects.",
            "Study the groups that it moves each way apart.",
        )
    share = compliance["floored_share"]
    if share > MANY_FLOORED or (share > SOME_ROWS and compliance["floored_reach"] < LEAST_REACH):
        yield Caution(
            "unidentified_ate",
            f"The ATE is not identified: the instrument barely moves treatment for "
            f"{percent(share)} of rows (δ was floored), so their effects are extrapolated from "
            "other rows.",
            "Leave out the groups that the instrument misses.",
        )


def instrument_columns(schema: Schema) -> list[str]:
    return schema.instruments.columns if schema.instruments else [schema.names["instrument"]]


def about_ranges(content: dict[str, Any], schema: Schema) -> Iterator[Caution]:
    """A curve expects its slopes to differ."""
    test = content.get("overidentification")
    if not test or test["p_value"] >= SUSPECT or schema.may_bend:
        return
    lowest, *_, highest = (rounded(each["value"], each["stderr"]) for each in test["ranges"])
    found = (
        f"The effect differs along the instrument ({chance(test)}): it is {lowest} in the lowest "
        f"range of the first stage, and {highest} in the highest."
    )
    if schema.dose:
        yield Caution(
            "bent_response",
            f"{found} The response may bend, and the averages are then of the slopes at the doses "
            "that the instrument reaches. An instrument that reaches the outcome by another path "
            "can do the same.",
            "Set treatment_type to curve to see its shape.",
            instrument_columns(schema),
        )
    else:
        yield Caution(
            "unequal_gains",
            f"{found} That refutes the ATE's assumption that the compliers' gains are everyone's. "
            "Effects that differ between small strata can do the same, as can an instrument that "
            "reaches the outcome by another path.",
            "Add the covariates that tell who gains most, if you have them.",
            instrument_columns(schema),
        )


def about_outliers(diagnostics: dict[str, Any], schema: Schema) -> Iterator[Caution]:
    found = diagnostics["outliers"]
    has_quantiles = not (schema.cutoff or schema.fixed_effects or schema.incomplete)
    if found["share"] > DOMINANT and schema.outcome_gap is None and schema.n_rows >= MANY_ROWS:
        count, values = len(found["outcomes"]), ", ".join(map(number, found["outcomes"]))
        rows = "One row dominates" if count == 1 else f"{count} rows dominate"
        yield Caution(
            "outliers",
            f"{rows} the result: the outcome {schema.names['outcome']!r} is {values} there, which "
            f"makes {found['share']:.0%} of the LATE's variance. Nothing was capped.",
            "Check those values and their weights; if they are right, take a logarithm"
            f"{' or quantile_effects()' * has_quantiles}.",
            [schema.names["outcome"]],
        )


def about_overlap(diagnostics: dict[str, Any], schema: Schema) -> Iterator[Caution]:
    share = diagnostics["overlap"]["lacking_share"]
    if share > SOME_ROWS and schema.strata:
        yield Caution(
            "overlap",
            f"{percent(share)} of rows lack overlap: in their strata next to no one has one value "
            "of the instrument, and the ATE leans on those few.",
            "Leave such strata out.",
        )
    elif share > SOME_ROWS:
        yield Caution(
            "overlap",
            f"{percent(share)} of rows lack overlap: their covariates all but fix the instrument, "
            "so their part in every estimate is extrapolated.",
            "Keep only the kinds of row that occur with both values of the instrument.",
        )


def about_follow_up(content: dict[str, Any]) -> Iterator[Caution]:
    lost = content.get("incomplete")
    if lost and lost["unlikely_share"] > SOME_ROWS:
        yield Caution(
            "unlikely_outcomes",
            f"{percent(lost['unlikely_share'])} of rows had under one chance in ten of having "
            "their outcome seen, so their part in every estimate leans on a model.",
            "Shorten the horizon." if "horizon" in lost else "Leave out the kinds of row unseen.",
            [content["columns"]["outcome"]],
        )


def about_size(content: dict[str, Any], schema: Schema) -> Iterator[Caution]:
    size = content["diagnostics"]["effective_size"]
    clusters = min(filter(None, [content["n_clusters"], content["n_second_clusters"]]), default=0)
    if clusters and size["units"] < FEW_UNITS - 0.5:
        yield Caution(
            "few_clusters",
            f"There are few clusters: {clusters:,}, worth {size['units']:.1f} of equal size "
            f"({FEW_UNITS} is a usual minimum). Intervals use t quantiles but may still be too "
            "narrow.",
            "Treat borderline results as open.",
            [name for role, name in schema.names.items() if role.endswith("cluster")],
        )
    by_sign = schema.instruments or schema.fixed_effects
    counts = [content["n_rows"] // 2] * 2 if by_sign else map(sum, schema.counts)
    effective, rows = min(zip(size["arms"], counts, strict=True))
    share = 0 if schema.cutoff else LEAST_EFFECTIVE  # A local polynomial's weights are uneven.
    if effective < max(FEW_UNITS - 0.5, share * rows):
        side = "on one side" if by_sign else "with one value"
        if schema.cutoff:
            remedy = "Widen the bandwidth."
        elif effective < rows / 2:
            remedy = "Look for extreme sample weights or propensities."
        else:
            remedy = "Gather more rows."
        yield Caution(
            "small_sample",
            f"The effective sample size is small: once weighted, the {rows:,} rows {side} "
            f"of the instrument count as {effective:,.0f}. Intervals may be too narrow.",
            remedy,
        )


def about_nuisances(diagnostics: dict[str, Any], schema: Schema) -> Iterator[Caution]:
    for name, fit in () if schema.fixed_effects else diagnostics["nuisance_fit"].items():
        # At a cutoff only the mean of the two sides' uptakes is learnt.
        is_learnt = name == "outcome" or not schema.cutoff
        if is_learnt and fit["clear"] and fit["r_squared"] < WORST_FIT:
            is_given = any(key.startswith(name) for key in schema.known)
            yield Caution(
                "poor_nuisance",
                f"The {name} model predicts held-out rows worse than their average does (R² = "
                f"{fit['r_squared']:.2f}).",
                "Check the values that you gave for it."
                if is_given
                else f"Set nuisances.{name} to a simpler model.",
            )


def about_possibility(content: dict[str, Any], schema: Schema) -> Iterator[Caution]:
    gap, late = schema.effect_bound, content.get("late")
    if gap is not None and late and max(late["lower"], -late["upper"]) > gap * 1.001:
        yield Caution(
            "impossible_effect",
            f"The LATE of {number(late['value'])} is impossible for an outcome whose two values "
            f"are {number(gap)} apart. The instrument probably reaches the outcome by another "
            "path.",
            "Add the controls that block that path, or take another instrument.",
        )
