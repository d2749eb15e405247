"""Warnings that the rows which a design compares differ in more than the instrument."""

from collections.abc import Iterator
from typing import Any

from ivdl_torch.cautions import Caution
from ivdl_torch.inference.estimates import FALSE_ALARMS, percent
from ivdl_torch.inference.phrases import chance
from ivdl_torch.study.schema import Schema

# Each bound trades a missed fault for a needless warning.
FEW_UNITS = 20  # Independent clusters, or rows in an arm.
SOME_ROWS = 0.03  # The share of the rows that are clipped or floored.
MOST_GAP = 0.1  # Between the arms' weighted means, in standard deviations.
SUSPECT = 0.01  # The p-value of the tests for bunching, pre-trends and over-identification.
MOST_RESPONSE = 3  # The factor by which fixed effects may scale what δ says of a change in Δ̃.


def about_comparability(content: dict[str, Any], schema: Schema) -> Iterator[Caution]:
    if schema.fixed_effects:
        return about_trends(content)
    return (about_sorting if schema.cutoff else about_balance)(content, schema)


def uneven_features(content: dict[str, Any]) -> list[dict[str, Any]]:
    gaps = content["diagnostics"]["balance"]
    return [gap for gap in gaps if gap["clear"] and abs(gap["weighted"]) > MOST_GAP]


def columns_behind(gaps: list[dict[str, Any]], schema: Schema) -> list[str]:
    sources = {
        feature: source
        for encoder in (schema.covariates, schema.controls)
        for feature, source in zip(encoder.feature_names, encoder.sources, strict=True)
    }
    return [sources[gap["feature"]] for gap in gaps]


def about_balance(content: dict[str, Any], schema: Schema) -> Iterator[Caution]:
    if gaps := uneven_features(content):
        others = f", and {len(gaps) - 1} more features by over {MOST_GAP}" if len(gaps) > 1 else ""
        yield Caution(
            "imbalance",
            f"Weighting leaves the instrument's arms out of balance: {gaps[0]['feature']!r} "
            f"differs by {abs(gaps[0]['weighted']):.2f} standard deviations{others}. That can bias "
            "the LATE too.",
            "If it was measured after the draw, take it out. Otherwise check how you described the "
            "draw: the strata, any instrument_propensity, and for a panel absorb.",
            columns_behind(gaps, schema),
        )


def about_sorting(content: dict[str, Any], schema: Schema) -> Iterator[Caution]:
    """Signs that the rows on the two sides of a cutoff are not alike."""
    if count := content["cutoff"]["misplaced_ties"]:
        yield Caution(
            "tied_rows",
            f"The {count:,} rows exactly at the cutoff count as above it, but take the treatment "
            "as those below it do. That blurs the jump.",
            "If the rule puts them below, give a cutoff halfway to the next value.",
            [schema.names["running"]],
        )
    if (gap := content["cutoff"]["bunching"])["p_value"] < SUSPECT:
        yield Caution(
            "bunching",
            f"Rows bunch just {'above' if gap['value'] > 0 else 'below'} the cutoff: "
            f"{percent(min((1 + abs(gap['value'])) / 2, 1))} of those at it are on that side. If "
            "people chose their side, the two are not alike and the estimates are biased. Rounding "
            "or missing rows can do the same.",
            "Fit again without the rows nearest to the cutoff.",
            [schema.names["running"]],
        )
    if (clusters := content["cutoff"]["effective_clusters"] or FEW_UNITS) < FEW_UNITS - 0.5:
        yield Caution(
            "few_clusters",
            f"The jump rests on few clusters, worth {clusters:.1f} of equal weight, so the "
            "intervals may be too narrow.",
            "Do not cluster by the running variable itself.",
            [schema.names["cluster"]],
        )
    if gaps := uneven_features(content):
        yield Caution(
            "covariate_jump",
            f"{gaps[0]['feature']!r} jumps at the cutoff, by {abs(gaps[0]['weighted']):.2f} "
            "standard deviations. So the two sides are not alike, and something other than the "
            "treatment may change there.",
            "If it was measured after the treatment, take it out: it biases the estimates.",
            columns_behind(gaps, schema),
        )


def about_trends(content: dict[str, Any]) -> Iterator[Caution]:
    panel = content["fixed_effects"]
    if (share := panel["unmoved_share"]) > SOME_ROWS:
        yield Caution(
            "unidentified_ate",
            f"The ATE is not identified: for {percent(share)} of rows the covariates and the fixed "
            "effects all but fix the instrument, so their effects are extrapolated from other "
            "rows.",
            "Keep only the kinds of unit that differ in the instrument.",
        )
    if not 1 / MOST_RESPONSE < panel["response"] < MOST_RESPONSE:
        yield Caution(
            "absorbed_variation",
            "The effect's variation cannot be told from the fixed effects, so the averages and the "
            "single effects may be biased.",
            "Leave out covariates that change only with the period.",
        )
    if not (rollout := panel["rollout"]):
        return
    before, after = rollout["pre_trends"], rollout["drift"]
    if before and before["p_value"] < SUSPECT:
        yield Caution(
            "pre_trends",
            f"The trends were not parallel before adoption ({chance(before)}), so the estimates "
            "may be biased. People may have acted in advance, or the instrument may have gone "
            "where the outcome was already changing.",
            "Absorb finer effects, such as those of each region in each period.",
        )
    if after and after["p_value"] < FALSE_ALARMS:
        yield Caution(
            "effect_drift",
            f"The effect changes with the time since adoption ({chance(after)}). Two-way fixed "
            f"effects then mislead: they weigh {percent(rollout['negative_share'])} of all rows "
            "that have the instrument negatively.",
            "Read the effect at each time from the event study.",
        )
    if before and content["n_clusters"] is None:
        yield Caution(
            "unclustered_panel",
            f"The errors take the rows of each {rollout['unit']!r} to be independent, so in a "
            "roll-out they are usually too small.",
            "Give it as groups (cluster in a config).",
            [rollout["unit"]],
        )
