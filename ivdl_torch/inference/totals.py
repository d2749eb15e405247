"""What a model keeps of its rows: a few sums, from which the overall averages are exact."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.inference.estimates import ComplierEstimate, Estimate
from ivdl_torch.inference.moments import Moments, copies_of, effect_allowance, in_late_score

FLAGS = ("propensity_clipped", "compliance_floored", "weight_clipped")
MOST_OUTLIERS = 5  # More rows that dominate together are a heavy tail, which the error allows for.


@dataclass(frozen=True)
class Totals:
    """Sums over rows. Those of pieces that hold whole clusters add up to those of all rows."""

    moments: Moments  # Of the scores N, D and Γ.
    counts: dict[str, int]  # Of the ``rows``, and of those with each clipping flag.
    largest: pd.DataFrame | None = None  # The rows with the largest N. They are not saved.
    instrument_gap: float | None = 1.0  # Mean N[z], where the instrument is one number.

    @classmethod
    def of(cls, scores: pd.DataFrame) -> "Totals":
        names = "outcome", "uptake", "effect"
        columns = (scores[f"{name}_score"] - scores.get(f"{name}_variate", 0) for name in names)
        copies = copies_of(scores)
        counts = {flag: int(copies @ scores[flag].to_numpy(bool)) for flag in FLAGS}
        rows = scores[["outcome", "outcome_score", "uptake_score"]]
        largest = largest_rows(rows.assign(weight=scores["weight"] / np.sqrt(copies)))
        allowances = in_late_score(scores, "allowance"), 0, effect_allowance(scores)
        moments = Moments.of(scores, *columns).allowing(scores, *allowances)
        return cls(moments, {"rows": int(copies.sum()), **counts}, largest)

    def __add__(self, other: "Totals") -> "Totals":
        counts = {name: count + other.counts[name] for name, count in self.counts.items()}
        largest = largest_rows(pd.concat([self.largest, other.largest], ignore_index=True))
        return Totals(self.moments + other.moments, counts, largest)

    def with_spread(self, covariance: np.ndarray) -> "Totals":
        """With more covariance in the three means, as the choice of folds adds."""
        return replace(self, moments=self.moments.widened(covariance))

    def ate(self) -> Estimate:
        return self.moments.mean(2)

    def late(self) -> ComplierEstimate:
        return replace(self.moments.ratio(), _instrument_gap=self.instrument_gap)

    def to_dict(self) -> dict[str, Any]:
        rest = {"counts": dict(self.counts), "instrument_gap": self.instrument_gap}
        return self.moments.to_dict() | rest

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Totals":
        counts = {name: int(saved["counts"][name]) for name in ("rows", *FLAGS)}
        moments = Moments.from_dict(saved, len(saved["sums"]))
        return cls(moments, counts, instrument_gap=saved.get("instrument_gap", 1.0))


def largest_rows(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.loc[
        (rows["weight"] * rows["outcome_score"]).abs().nlargest(MOST_OUTLIERS + 1).index
    ]
