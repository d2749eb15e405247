"""The summary of a fit: what was found, how, and how far to trust it."""

import copy
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivdl_torch.inference.cautions import cautions
from ivdl_torch.inference.diagnostics import SAMPLE_ROWS, diagnose, sample_rows, spread
from ivdl_torch.inference.estimates import as_record
from ivdl_torch.inference.heterogeneity import calibration_slope, one_sided
from ivdl_torch.inference.text import render
from ivdl_torch.inference.totals import Totals

if TYPE_CHECKING:
    from ivdl_torch.data.schema import Schema


class Summary:
    """A fit's averages, choices, diagnostics and warnings. Print it, or take ``to_dict()``."""

    def __init__(self, content: dict[str, Any]) -> None:
        self._content = strict(content)

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the results, as sentences."""
        return list(self._content["warnings"])

    def to_dict(self) -> dict[str, Any]:
        """The content of ``summary.json``. A number that is infinite or undefined is ``None``."""
        return copy.deepcopy(self._content)

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Summary":
        summary = cls(content)
        repr(summary)  # damaged content should fail now, while its source is known
        return summary

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Summary) and self._content == other._content

    def __repr__(self) -> str:
        return render(self._content)


def summarise(
    totals: Totals,
    scores: pd.DataFrame,
    covariates: pd.DataFrame,
    schema: "Schema",
    choices: dict[str, Any],
    leftover: dict[str, Any] | None = None,
    notes: Sequence[str] = (),
) -> Summary:
    """Summarise a fit. ``totals`` cover all rows; ``scores`` and ``covariates`` may be a sample.

    ``leftover`` is what the check for leftover confounding found, and ``notes`` are more warnings.
    """
    late = totals.late()
    sample = sample_rows(scores, SAMPLE_ROWS)
    content = {
        "n_rows": totals.counts["rows"],
        "n_dropped": schema.n_dropped,
        "n_clusters": totals.moments.units if totals.moments.clustered else None,
        "columns": schema.names,
        "treated": str(schema.treatment.treated),
        "untreated": str(schema.treatment.untreated),
        "design": design(schema.counts),
        "units": units(schema.outcome_gap),
        "ate": as_record(totals.ate()),
        "late": as_record(late),
        "robust_set": late.robust_set(),
        "effects": spread(sample, sample["effect"]),
        "heterogeneity": heterogeneity(scores) if schema.covariates.width else None,
        "choices": choices,
        "diagnostics": diagnose(totals, scores, covariates, schema)
        | {"leftover_confounding": leftover},
    }
    return Summary(content | {"warnings": [*cautions(content, schema), *schema.warnings, *notes]})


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
        if count < sum(arm) / 200:
            seen = f"{count:,} {kind}-taker{'s' * (count > 1)} seen"
            return f"two-sided noncompliance, but nearly one-sided ({seen})"
    return "two-sided noncompliance"


def units(outcome_gap: float | None) -> str:
    if outcome_gap is None:
        return "the outcome's units"
    return "risk difference" if outcome_gap == 1 else f"risk difference times {outcome_gap:g}"


def strict(value: Any) -> Any:
    """The same content in the types of strict JSON, which has no infinity and no NaN."""
    if isinstance(value, dict):
        return {str(key): strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [strict(entry) for entry in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
