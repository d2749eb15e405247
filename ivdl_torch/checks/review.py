"""Gather what a fit found, and how far to trust it, into its summary."""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.checks.diagnostics import diagnose, spread
from ivdl_torch.checks.warnings import warnings_of
from ivdl_torch.inference.bias import bias_record
from ivdl_torch.inference.comparison import estimates_of, parts_of
from ivdl_torch.inference.estimates import Estimate, ReciprocalEstimate, as_record
from ivdl_torch.inference.heterogeneity import calibration_slope, one_sided
from ivdl_torch.inference.joint import correlation, influence, step_down
from ivdl_torch.inference.moments import SAMPLE_ROWS, Moments, sample_rows
from ivdl_torch.inference.phrases import filled
from ivdl_torch.inference.scored import Scored
from ivdl_torch.inference.summary import Summary
from ivdl_torch.inference.totals import Totals
from ivdl_torch.inference.verdict import judged
from ivdl_torch.study.schema import Schema

# Under this share of an arm, those who defy the design are few enough to be mistakes in the data.
FEW_TAKERS = 1 / 200
OF_ONE_ARM = {"treated", "effects", "heterogeneity", "choices", "comparison", "first_stage"}
OF_ONE_ARM |= {"bias", "starved", "risks"}


def summarise(
    totals: Totals,
    scored: Scored,
    entries: dict[str, Any],
    leftover: Any,
    notes: Sequence[str],
    status: str,
    undefined: Collection[str] = (),
) -> Summary:
    """Summarise a fit. ``totals`` cover all rows; ``scored`` may be a sample.

    ``entries`` go in as they are, ``leftover`` is what the check for confounding found,
    ``notes`` are more warnings, and ``status`` says whether the nuisances' bias was measured.
    ``undefined`` names the averages that have no meaning in this design.
    """
    late, scores, schema = totals.late(), scored.scores, scored.schema
    sample = sample_rows(scores, SAMPLE_ROWS)
    may_vary = schema.covariates.width or "encoder" in entries["choices"]
    content = {
        "n_rows": totals.counts["rows"],
        "n_dropped": schema.n_dropped,
        "n_clusters": totals.moments.units if totals.moments.clustered else None,
        "n_second_clusters": totals.moments.crossed[0].units if totals.moments.crossed else None,
        "strata": schema.strata,
        "columns": schema.names,
        "covariates": schema.covariates.columns,
        "controls": schema.controls.columns,
        "labels": schema.labels,
        "instrument_values": [str(schema.instrument.untreated), str(schema.instrument.treated)],
        "treated": str(schema.treatment.treated),
        "untreated": str(schema.treatment.untreated),
        "instrument_type": schema.instrument_type,
        "treatment_type": schema.treatment_type,
        "design": design(schema),
        "units": units(schema.outcome_gap),
        "ate": as_record(totals.ate()),
        "late": as_record(late),
        "robust_set": late.robust_set(),
        "effects": spread(sample, sample["effect"]),
        "heterogeneity": heterogeneity(scores) if may_vary else None,
        "bias": bias_record(totals, scores, status),
        **entries,
        "diagnostics": diagnose(totals, scored) | {"leftover_confounding": leftover},
    }
    if "risks" in content:
        gap = schema.outcome_gap or 1
        difference = Estimate(late.value / gap, late.stderr / gap, late.degrees)
        content["risks"]["number_needed_to_treat"] = as_record(ReciprocalEstimate.of(difference))
    if "late" in undefined:
        del content["late"], content["robust_set"], content["bias"]["late"]
        content["diagnostics"]["direct_effect"] = None
    return Summary(judged(content, [*warnings_of(content, schema), *notes]))


def summarise_arms(summaries: Sequence[Summary], scores: Moments, schema: Schema) -> Summary:
    """From each arm's own summary, and the joint moments of their Γ."""
    parts = {part["treated"]: part for part in (summary.to_dict() for summary in summaries)}
    first, *_ = parts.values()
    content = {key: entry for key, entry in first.items() if key not in OF_ONE_ARM}
    pairs = [
        {"arm": arm, "against": other, **as_record(scores.difference(place, earlier))}
        for (earlier, other), (place, arm) in combinations(enumerate(parts), 2)
    ]
    checks = [part["diagnostics"] for part in parts.values()]
    leftovers = (each["leftover_confounding"] for each in checks)
    worst = {
        "strength": min(filled(each["strength"], math.inf) for each in checks),
        "leftover_confounding": max(leftovers, key=itemgetter("found", "bias")),
    }
    content |= {"ate": {arm: part["ate"] for arm, part in parts.items()}, "pairs": pairs}
    return Summary(judged(content | {"arms": parts, "diagnostics": worst}))


def summarise_outcomes(fits: Mapping[str, tuple[Summary, Sequence[Scored]]]) -> Summary:
    """From each outcome's own summary, and the scores of its contrasts."""
    outcomes = {name: summary.to_dict() for name, (summary, _) in fits.items()}
    estimates = [estimates_of(part) for own in outcomes.values() for part in parts_of(own)]
    scores = [scored.scores for _, own in fits.values() for scored in own]
    adjusted = {
        average: step_down(
            np.array([each[average].p_value for each in estimates]),
            correlation([influence(rows, average) for rows in scores]),
        )
        for average in ("ate", "late")
        if average in estimates[0]
    }
    return Summary(judged({"outcomes": outcomes, "adjusted_p_values": adjusted}))


def heterogeneity(scores: pd.DataFrame) -> dict[str, Any]:
    slope = calibration_slope(scores)
    return {"slope": as_record(slope), "p_value": one_sided(slope)}


def design(schema: Schema) -> str:
    """Name the kinds of instrument and treatment, or if both are binary who complies."""
    if schema.cutoff:
        return f"a {'sharp' if schema.is_sharp else 'fuzzy'} regression discontinuity"
    if schema.fixed_effects:
        return f"a panel, with {'a dose' if schema.dose else 'two values'} of the treatment"
    if schema.instruments or schema.dose:
        treatment = {"binary": "two values", "dose": "a dose", "arms": f"{len(schema.arms)} arms"}
        instrument = (
            "a learnt index of the instrument"
            if schema.instruments
            else "two values of the instrument"
        )
        return f"{instrument}, and {treatment[schema.treatment_type]} of the treatment"
    if schema.is_sharp:
        return "perfect compliance"
    discouraged, encouraged = sorted(schema.counts, key=lambda arm: arm[1] / sum(arm))
    always, never = discouraged[1], encouraged[0]
    if not always or not never:
        return f"one-sided noncompliance (no {'never' if always else 'always'}-takers)"
    for count, arm, kind in ((always, discouraged, "always"), (never, encouraged, "never")):
        if count < FEW_TAKERS * sum(arm):
            seen = f"{count:,} {kind}-taker{'s' * (count > 1)} seen"
            return f"two-sided noncompliance, but nearly one-sided ({seen})"
    return "two-sided noncompliance"


def units(outcome_gap: float | None) -> str:
    if outcome_gap is None:
        return "the outcome's units"
    return "risk difference" if outcome_gap == 1 else f"risk difference times {outcome_gap:g}"
