"""What a model keeps of its rows: a few sums, from which the overall averages are exact."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.inference.estimates import ComplierEstimate, Estimate
from ivdl_torch.inference.moments import Moments

FLAGS = ("propensity_clipped", "compliance_floored", "weight_clipped")


@dataclass(frozen=True)
class Totals:
    """Sums over rows. Those of pieces that hold whole clusters add up to those of all rows."""

    moments: Moments  # Of the scores N, D and Γ.
    counts: dict[str, int]  # Of the ``rows``, and of those with each clipping flag.

    @classmethod
    def of(cls, scores: pd.DataFrame) -> "Totals":
        columns = (scores[name] for name in ("outcome_score", "uptake_score", "effect_score"))
        counts = {flag: int(np.count_nonzero(scores[flag])) for flag in FLAGS}
        return cls(Moments.of(scores, *columns), {"rows": len(scores), **counts})

    def __add__(self, other: "Totals") -> "Totals":
        counts = {name: count + other.counts[name] for name, count in self.counts.items()}
        return Totals(self.moments + other.moments, counts)

    def with_spread(self, covariance: np.ndarray) -> "Totals":
        """With more covariance in the three means, as the choice of folds adds."""
        products = self.moments.products + np.pad(covariance, (1, 0)) * self.moments.sums[0] ** 2
        return replace(self, moments=replace(self.moments, products=products))

    def ate(self) -> Estimate:
        return self.moments.mean(2)

    def late(self) -> ComplierEstimate:
        return self.moments.ratio()

    def to_dict(self) -> dict[str, Any]:
        return {
            "sums": self.moments.sums.tolist(),
            "products": self.moments.products.tolist(),
            "units": self.moments.units,
            "clustered": self.moments.clustered,
            "counts": dict(self.counts),
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Totals":
        sums = np.array(saved["sums"], dtype=float).reshape(4)
        products = np.array(saved["products"], dtype=float).reshape(4, 4)
        moments = Moments(sums, products, int(saved["units"]), bool(saved["clustered"]))
        return cls(moments, {name: int(saved["counts"][name]) for name in ("rows", *FLAGS)})
