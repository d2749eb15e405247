"""Warnings drawn from the diagnostics. Each gives its number and says what to do."""

from collections.abc import Iterator
from typing import Any

from ivdl_torch.inference.estimates import FALSE_ALARMS, WEAK, number, percent
from ivdl_torch.inference.moments import MANY_ROWS
from ivdl_torch.inference.text import chance, found_leftover, is_mostly_allowance, movement
from ivdl_torch.study.schema import Schema

# Each bound trades a missed fault for a needless warning.
FEW_UNITS = 20  # Independent clusters, or rows in an arm.
LEAST_EFFECTIVE = 1 / 20  # Of an arm's rows, once weighted.
SOME_ROWS, MANY_FLOORED = 0.03, 0.2  # Shares of the rows that are clipped or floored.
LEAST_REACH = 0.6  # The floored rows' real δ over the floor, above which it does little harm.
MOST_GAP = 0.1  # Between the arms' weighted means, in standard deviations.
DOMINANT = 0.8  # The share of the LATE's variance that a few outlying rows make.
SUSPECT = 0.01  # The p-value of the tests for bunching and for pre-trends.
MOST_RESPONSE = 3  # The factor by which fixed effects may scale what δ says of a change in Δ̃.
WORST_FIT = -0.1  # A nuisance's held-out R².


def warnings_of(content: dict[str, Any], schema: Schema) -> list[str]:
    """The warnings that a summary's content calls for, the gravest first."""
    diagnostics = content["diagnostics"]
    return [
        *about_confounding(diagnostics),
        *about_correction(content),
        *about_encoder(content, schema),
        *schema.warnings,
        *about_comparability(content, schema),
        *about_outliers(diagnostics, schema),
        *about_compliance(diagnostics, schema),
        *about_overlap(diagnostics, schema),
        *about_follow_up(content),
        *about_size(content, schema),
        *about_nuisances(diagnostics, schema),
        *about_range(content, schema),
    ]


def about_comparability(content: dict[str, Any], schema: Schema) -> Iterator[str]:
    """Signs that the rows which the design compares differ in more than the instrument."""
    if schema.fixed_effects:
        return about_trends(content)
    return about_sorting(content) if schema.cutoff else about_balance(content["diagnostics"])


def about_confounding(diagnostics: dict[str, Any]) -> Iterator[str]:
    if leftover := found_leftover(diagnostics):
        yield (
            "The intervals are too narrow to trust: the instrument and the outcome share a "
            f"pattern in {', '.join(map(repr, leftover['columns']))} that the nuisance models did "
            f"not fully learn. The part that shows biases the LATE by {leftover['bias']:.1f} "
            "standard errors, and the whole may be far more; the ATE and single effects share it. "
            "If the instrument was drawn within groups, give those columns together as "
            "strata; whole numbers that name groups must be strata or categories. Otherwise give "
            "instrument_propensity, add the columns that assigned the instrument, or try other "
            "models under nuisances."
        )


def about_correction(content: dict[str, Any]) -> Iterator[str]:
    name = "late" if "late" in content else "ate"
    own = content["bias"][name]
    if is_mostly_allowance(content):
        yield (
            f"Most of the {name.upper()}'s error is an allowance for bias: the nuisance models did "
            "not fully learn what the instrument and the outcome share, and the estimate was "
            f"corrected by {abs(own['correction']) / own['sampling_stderr']:.1f} sampling errors. "
            "The allowance is calibrated on simulations, not proven. Raise effort, or give "
            "instrument_propensity or strata if you know them."
        )


def about_encoder(content: dict[str, Any], schema: Schema) -> Iterator[str]:
    if "encoder" in content["choices"] and "propensity" not in schema.known:
        yield (
            "If the instrument depends on X, what the encoder missed of that biases the averages, "
            "perhaps by many standard errors, and the check for leftover confounding cannot look "
            "into X. Give instrument_propensity or strata if you know them."
        )


def about_compliance(diagnostics: dict[str, Any], schema: Schema) -> Iterator[str]:
    compliance = diagnostics["compliance"]
    if diagnostics["strength"] < WEAK:
        moved = movement(abs(diagnostics["first_stage"]), schema.treatment_type)
        advice = "Report late().robust_set() in place of the usual interval, and do"
        yield (
            f"The instrument is weak: it moves {moved} (F = {diagnostics['strength']:.1f}; {WEAK} "
            f"is the usual minimum). {'Do' if schema.arms else advice} not rely on the ATE or on "
            "single effects."
        )
    share = compliance["floored_share"]
    is_floored = share > MANY_FLOORED or (
        share > SOME_ROWS and compliance["floored_reach"] < LEAST_REACH
    )
    is_reversed = compliance["changes_sign"] and not schema.arms
    if is_reversed:
        advice = "Use late_by(...)" if is_floored else "Use the ATE, or late_by(...)"
        yield (
            f"The instrument moves treatment the opposite way for "
            f"{percent(compliance['reversed_share'])} of rows (δ changes sign), so the LATE is "
            f"not an average of anyone's effects. {advice} within groups that the instrument "
            "moves one way."
        )
    remedy = "Report the LATE, or leave out the groups that the instrument misses."
    if schema.arms or is_reversed:
        remedy = "Leave out the groups that the instrument misses."
    if uneven_features(diagnostics):
        remedy = f"First settle the warning on balance. {remedy}"
    if schema.has_late_column:
        remedy = "A column from after the treatment has this effect."
    if is_floored:
        yield (
            f"The ATE is not identified: the instrument barely moves treatment for "
            f"{percent(share)} of rows (δ was floored), so their effects are extrapolated from "
            f"other rows. {remedy}"
        )


def about_outliers(diagnostics: dict[str, Any], schema: Schema) -> Iterator[str]:
    found = diagnostics["outliers"]
    has_quantiles = not (schema.cutoff or schema.fixed_effects or schema.incomplete)
    if found["share"] > DOMINANT and schema.outcome_gap is None and schema.n_rows >= MANY_ROWS:
        count, values = len(found["outcomes"]), ", ".join(map(number, found["outcomes"]))
        rows = "One row dominates" if count == 1 else f"{count} rows dominate"
        yield (
            f"{rows} the result: the outcome {schema.names['outcome']!r} is {values} there, which "
            f"makes {found['share']:.0%} of the LATE's variance. Nothing was capped. Check those "
            "values and their weights; if they are right, use a logarithm"
            f"{' or quantile_effects()' * has_quantiles}."
        )


def about_overlap(diagnostics: dict[str, Any], schema: Schema) -> Iterator[str]:
    share = diagnostics["overlap"]["lacking_share"]
    if share > SOME_ROWS and schema.strata:
        yield (
            f"{percent(share)} of rows lack overlap: in their strata next to no one has one value "
            "of the instrument, and the ATE leans on those few. Leave such strata out, or name "
            "them as strata and report the LATE, in which they have little say."
        )
    elif share > SOME_ROWS:
        yield (
            f"{percent(share)} of rows lack overlap: their covariates all but fix the instrument, "
            "so their part in every estimate is extrapolated. Keep only the kinds of row that "
            "occur with both values of the instrument."
        )


def uneven_features(diagnostics: dict[str, Any]) -> list[dict[str, Any]]:
    return [g for g in diagnostics["balance"] if g["clear"] and abs(g["weighted"]) > MOST_GAP]


def about_balance(diagnostics: dict[str, Any]) -> Iterator[str]:
    if gaps := uneven_features(diagnostics):
        others = f", and {len(gaps) - 1} more features by over {MOST_GAP}" if len(gaps) > 1 else ""
        yield (
            f"Weighting leaves the instrument's arms out of balance: {gaps[0]['feature']!r} "
            f"differs by {abs(gaps[0]['weighted']):.2f} standard deviations{others}. If it was "
            "measured after the draw, take it out: it biases the LATE too. Otherwise check the "
            "strata, the overlap and any instrument_propensity that you gave, or set "
            "nuisances.propensity to another model. A panel's units and periods go in absorb."
        )


def about_sorting(content: dict[str, Any]) -> Iterator[str]:
    """Signs that the rows on the two sides of a cutoff are not alike."""
    if (gap := content["cutoff"]["bunching"])["p_value"] < SUSPECT:
        yield (
            f"Rows bunch just {'above' if gap['value'] > 0 else 'below'} the cutoff: "
            f"{percent(min((1 + abs(gap['value'])) / 2, 1))} of those at it are on that side. If "
            "people chose their side, the two are not alike and the estimates are biased. Rounding "
            "or missing rows can do the same; refit without the rows nearest to the cutoff."
        )
    if (clusters := content["cutoff"]["effective_clusters"] or FEW_UNITS) < FEW_UNITS - 0.5:
        yield (
            f"The jump rests on few clusters, worth {clusters:.1f} of equal weight, so the "
            "intervals may be too narrow. Do not cluster by the running variable itself."
        )
    if gaps := uneven_features(content["diagnostics"]):
        yield (
            f"{gaps[0]['feature']!r} jumps at the cutoff, by {abs(gaps[0]['weighted']):.2f} "
            "standard deviations. If it was measured after the treatment, take it out: it biases "
            "the estimates. Otherwise the two sides are not alike, and something other than the "
            "treatment may change there."
        )


def about_trends(content: dict[str, Any]) -> Iterator[str]:
    panel = content["fixed_effects"]
    if (share := panel["unmoved_share"]) > SOME_ROWS:
        yield (
            f"The ATE is not identified: for {percent(share)} of rows the covariates and the fixed "
            "effects all but fix the instrument, so their effects are extrapolated from other "
            "rows. Report the LATE, or keep only the kinds of unit that differ in the instrument."
        )
    if not 1 / MOST_RESPONSE < panel["response"] < MOST_RESPONSE:
        yield (
            "The effect's variation cannot be told from the fixed effects, so the averages and the "
            "single effects may be biased. Leave out covariates that change only with the period, "
            "or report 2SLS."
        )
    if not (rollout := panel["rollout"]):
        return
    before, after = rollout["pre_trends"], rollout["drift"]
    if before and before["p_value"] < SUSPECT:
        yield (
            f"The trends were not parallel before adoption ({chance(before)}), so the estimates "
            "may be biased. People may have acted in advance, or the instrument may have gone "
            "where the outcome was already changing. Absorb finer effects, such as those of each "
            "region in each period."
        )
    if after and after["p_value"] < FALSE_ALARMS:
        yield (
            f"The effect changes with the time since adoption ({chance(after)}). Two-way fixed "
            f"effects then mislead: they weigh {percent(rollout['negative_share'])} of all rows "
            "that have the instrument negatively. Report the imputed LATE and the event study."
        )
    if before and content["n_clusters"] is None:
        yield (
            f"The errors take the rows of each {rollout['unit']!r} to be independent, so in a "
            "roll-out they are usually too small. Give it as groups (cluster in a config)."
        )


def about_follow_up(content: dict[str, Any]) -> Iterator[str]:
    lost = content.get("incomplete")
    if lost and lost["unlikely_share"] > SOME_ROWS:
        remedy = "Shorten the horizon" if "horizon" in lost else "Leave out the kinds of row unseen"
        yield (
            f"{percent(lost['unlikely_share'])} of rows had under one chance in ten of having "
            f"their outcome seen, so their part in every estimate leans on a model. {remedy}."
        )


def about_size(content: dict[str, Any], schema: Schema) -> Iterator[str]:
    size = content["diagnostics"]["effective_size"]
    clusters = min(filter(None, [content["n_clusters"], content["n_second_clusters"]]), default=0)
    if clusters and size["units"] < FEW_UNITS - 0.5:
        yield (
            f"There are few clusters: {clusters:,}, worth {size['units']:.1f} of "
            f"equal size ({FEW_UNITS} is a usual minimum). Intervals use t quantiles but may "
            "still be too narrow: treat borderline results as open."
        )
    by_sign = schema.instruments or schema.fixed_effects
    counts = [content["n_rows"] // 2] * 2 if by_sign else map(sum, schema.counts)
    effective, rows = min(zip(size["arms"], counts, strict=True))
    share = 0 if schema.cutoff else LEAST_EFFECTIVE  # A local polynomial's weights are uneven.
    if effective < max(FEW_UNITS - 0.5, share * rows):
        side = "on one side" if by_sign else "with one value"
        yield (
            f"The effective sample size is small: once weighted, the {rows:,} rows {side} "
            f"of the instrument count as {effective:,.0f}. Intervals may be too narrow. Look for "
            "extreme sample weights or "
            f"{'widen the bandwidth' if schema.cutoff else 'propensities'}, or gather more rows."
        )


def about_nuisances(diagnostics: dict[str, Any], schema: Schema) -> Iterator[str]:
    for name, fit in () if schema.fixed_effects else diagnostics["nuisance_fit"].items():
        # At a cutoff only the mean of the two sides' uptakes is learnt.
        is_learnt = name == "outcome" or not schema.cutoff
        if is_learnt and fit["clear"] and fit["r_squared"] < WORST_FIT:
            yield (
                f"The {name} model predicts held-out rows worse than their average does (R² = "
                f"{fit['r_squared']:.2f}). Check any values that you gave for it, or set "
                f"nuisances.{name} to a simpler model."
            )


def about_range(content: dict[str, Any], schema: Schema) -> Iterator[str]:
    gap, late = schema.effect_bound, content.get("late")
    if gap is not None and late and max(late["lower"], -late["upper"]) > gap * 1.001:
        yield (
            f"The LATE of {number(late['value'])} is impossible for an outcome whose two values "
            f"are {number(gap)} apart. The instrument probably reaches the outcome by another "
            "path: add the controls that block it, or use another instrument."
        )
