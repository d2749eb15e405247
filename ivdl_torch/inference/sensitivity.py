"""How far an unrecorded cause of the instrument and the outcome could move the LATE.

An effect θ is tested by the mean of N − θD. The cause biases that by at most
√(R²_y · R²_z / (1 − R²_z)) · S, where S² is the mean square of the residual of y − θa times that of
the weight on it (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis; Cinelli and Hazlett).
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from ivdl_torch.errors import InputError
from ivdl_torch.groupwise import net_of
from ivdl_torch.inference.benchmarking import partial_shares
from ivdl_torch.inference.estimates import ComplierEstimate, Covariance, critical_value, percent
from ivdl_torch.inference.scored import Scored
from ivdl_torch.settings import check_number


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """What a confounder of the instrument would need to overturn the LATE.

    Its strength is two partial R²: the shares that it explains of what the recorded columns leave
    of the instrument, and of what they and the instrument leave of the outcome.

    Attributes:
        robustness_value: The least share of both with which it could bring the LATE to zero.
        robustness_value_of_interval: The least with which the 95% interval could reach zero.
        benchmarks: For each recorded column, the shares of the ``instrument`` and the ``outcome``
            that a cause as strong would have, and how many ``times`` those could bring the LATE to
            zero. The strongest comes first.
    """

    robustness_value: float
    robustness_value_of_interval: float
    benchmarks: pd.DataFrame
    _late: ComplierEstimate = field(kw_only=True)
    _scale: Covariance = field(kw_only=True)  # S² is a quadratic in θ, as a variance is.

    def bounds(self, instrument: float, outcome: float) -> tuple[float, float]:
        """The least and the greatest LATE under a confounder with these shares, without noise.

        ``outcome`` must hold for the outcome less any effect of the treatment within the bounds.
        """
        return self._compatible(bias_factor(instrument, outcome), 0)

    def interval(
        self, instrument: float, outcome: float, alpha: float = 0.05
    ) -> tuple[float, float]:
        """The same with sampling noise. With shares of zero it spans the Anderson-Rubin set."""
        critical = critical_value(alpha, self._late.degrees)
        return self._compatible(bias_factor(instrument, outcome), critical)

    def _compatible(self, factor: float, critical: float) -> tuple[float, float]:
        late, first_stage = self._late, abs(self._late.first_stage.value)

        def slack(y: float, a: float) -> float:
            noise = max(norm(each, y, a) for each in late._covariances)
            return factor * norm(self._scale, y, a) + (critical and critical * noise)

        # The slack is convex in θ, so each side has one end unless the first stage may be zero.
        if not (room := first_stage - slack(0, 1)) > 0:
            return -math.inf, math.inf
        if not (reach := 2 * slack(1, late.value) / room):
            return late.value, late.value

        def end(way: float) -> float:
            def excess(part: float) -> float:
                return first_stage * reach * part - slack(1, late.value + way * reach * part)

            return late.value + way * reach * float(brentq(excess, 0, 1))

        return end(-1), end(1)

    def to_dict(self) -> dict[str, Any]:
        """The summary's ``sensitivity``."""
        found = self.benchmarks.query("times < inf").reset_index().to_dict("records")
        return {
            "robustness_value": self.robustness_value,
            "robustness_value_of_interval": self.robustness_value_of_interval,
            "strongest": found[0] if found else None,
        }

    def __repr__(self) -> str:
        values = map(percent, (self.robustness_value, self.robustness_value_of_interval))
        table = "" if self.benchmarks.empty else f"\n\n{self.benchmarks}"
        return "Robustness value: {}, and {} for the 95% interval".format(*values) + table


def sensitivity_of(scored: Scored, late: ComplierEstimate) -> Sensitivity:
    rows = scored.scores
    z, weight = rows["instrument"].to_numpy(bool), rows["weight"].to_numpy(float)
    errors = [
        rows[observed].to_numpy(float) - np.where(z, rows[f"{mean}_1"], rows[f"{mean}_0"])
        for observed, mean in (("outcome", "outcome"), ("treatment", "uptake"))
    ]
    # A general instrument also explains some of them within each of its sides.
    sides = np.column_stack([z, ~z])
    lines = np.hstack([sides, sides * np.reshape(np.asarray(rows.get("tilt", 1.0)), (-1, 1))])
    y, a = net_of(np.column_stack(errors), lines, weight).T
    representer = rows["instrument_weight"] * rows.get("late_weight", 1.0)
    products = np.stack([y * y, y * a, a * a])
    scale = np.average(products, 1, weight) * np.average(representer**2, weights=weight)
    lower, upper = late.reduced_form.interval()
    to_zero, to_interval = (
        bias / math.sqrt(scale[0]) if scale[0] else math.inf
        for bias in (abs(late.reduced_form.value), max(lower, -upper, 0))
    )
    shares = partial_shares(scored)
    shares["times"] = times_needed(to_zero, shares["instrument"], shares["outcome"])
    values = robustness_value(to_zero), robustness_value(to_interval)
    benchmarks = shares.sort_values("times", kind="stable")
    return Sensitivity(*values, benchmarks, _late=late, _scale=tuple(scale.tolist()))


def bias_factor(instrument: float, outcome: float) -> float:
    for name, share in {"instrument": instrument, "outcome": outcome}.items():
        check_number(name, share, -math.inf, math.inf)
        if not 0 <= share <= 1 or instrument == 1:
            raise InputError(
                f"A share runs from 0 to 1, and the instrument's stays under 1; {name} is {share}."
            )
    return math.sqrt(outcome * instrument / (1 - instrument))


def robustness_value(factor: float) -> float:
    """The share R of both whose `bias_factor` is this: the root of R² = factor² (1 − R)."""
    return 2 / (1 + math.sqrt(1 + 4 / factor**2)) if factor else 0.0


def times_needed(factor: float, instrument: pd.Series, outcome: pd.Series) -> pd.Series:
    """The multiple of both shares whose `bias_factor` is this. The outcome's stops at 1."""
    square = factor**2
    free = (
        2
        * factor
        / (instrument * factor + np.sqrt(instrument**2 * square + 4 * instrument * outcome))
    )
    times = np.maximum(free, square / (1 + square) / instrument)
    return times.where(instrument * outcome > 0).fillna(math.inf)


def norm(products: Covariance, y: float, a: float) -> float:
    """The root mean square of ``y`` times the outcome less ``a`` times the treatment."""
    return math.sqrt(max(y * y * products[0] - 2 * y * a * products[1] + a * a * products[2], 0))
