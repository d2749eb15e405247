"""Gather what a fit found, and how far to trust it, into its summary."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ivdl_torch.checks.cautions import cautions
from ivdl_torch.checks.diagnostics import diagnose, spread
from ivdl_torch.inference.estimates import as_record
from ivdl_torch.inference.heterogeneity import calibration_slope, one_sided
from ivdl_torch.inference.moments import SAMPLE_ROWS, sample_rows
from ivdl_torch.inference.scored import Scored
from ivdl_torch.inference.summary import Summary
from ivdl_torch.inference.totals import Totals

# Under this share of an arm, those who defy the design are few enough to be mistakes in the data.
FEW_TAKERS = 1 / 200


def summarise(
    totals: Totals, scored: Scored, entries: dict[str, Any], leftover: Any, notes: Sequence[str]
) -> Summary:
    """Summarise a fit. ``totals`` cover all rows; ``scored`` may be a sample.

    ``entries`` go in as they are, ``leftover`` is what the check for confounding found, and
    ``notes`` are more warnings.
    """
    late, scores, schema = totals.late(), scored.scores, scored.schema
    sample = sample_rows(scores, SAMPLE_ROWS)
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
        "design": design(schema.counts),
        "units": units(schema.outcome_gap),
        "ate": as_record(totals.ate()),
        "late": as_record(late),
        "robust_set": late.robust_set(),
        "effects": spread(sample, sample["effect"]),
        "heterogeneity": heterogeneity(scores) if schema.covariates.width else None,
        **entries,
        "diagnostics": diagnose(totals, scored) | {"leftover_confounding": leftover},
    }
    return Summary(content | {"warnings": [*cautions(content, schema), *notes]})


def heterogeneity(scores: pd.DataFrame) -> dict[str, Any]:
    slope = calibration_slope(scores)
    return {"slope": as_record(slope), "p_value": one_sided(slope)}


def design(counts: list[list[int]]) -> str:
    """Name the pattern of compliance in the counts ``[instrument][treatment]``."""
    discouraged, encouraged = sorted(counts, key=lambda arm: arm[1] / sum(arm))
    always, never = discouraged[1], encouraged[0]
    if not always and not never:
        return "perfect compliance"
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
