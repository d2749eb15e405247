"""Whether each instrument, with the others as controls, gives the same average effect."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ivdl_torch.inference.estimates import as_row, t_statistic
from ivdl_torch.inference.joint import wald_p_value
from ivdl_torch.inference.moments import Moments


@dataclass(frozen=True, eq=False)
class OveridentificationTest:
    """Whether the instruments, or the ranges of one, disagree. They may all be wrong alike.

    Attributes:
        p_value: Small if one of them is invalid, or if they move people whose effects differ in
            ways that the covariates do not show.
        statistic: The χ² for equal averages.
        estimates: The ATE from each instrument or range, and its ``strength``, the F statistic.
    """

    p_value: float
    statistic: float
    estimates: pd.DataFrame = field(repr=False)


def compare_instruments(
    rows: pd.DataFrame, scores: dict[str, tuple[np.ndarray, np.ndarray, float]]
) -> OveridentificationTest:
    """From each instrument's Γ, D and allowance. Their LATEs weigh x apart, and may differ."""
    effects, reaches, allowances = zip(*scores.values(), strict=True)
    moments, count = Moments.of(rows, *effects), len(scores) - 1
    contrasts, covariance = np.diff(np.eye(len(scores)), axis=0), np.diag(np.square(allowances))
    gaps = contrasts @ moments.means
    covariance = contrasts @ (moments.covariance + covariance) @ contrasts.T
    statistic = max(float(gaps @ np.linalg.pinv(covariance, hermitian=True) @ gaps), 0)
    p_value = wald_p_value(statistic, count, moments.degrees)
    table = {
        name: as_row(moments.mean(place).allowing(allowances[place]), 0.05)
        | {"strength": t_statistic(Moments.of(rows, reaches[place]).mean()) ** 2}
        for place, name in enumerate(scores)
    }
    estimates = pd.DataFrame.from_dict(table, orient="index").rename_axis("instrument")
    return OveridentificationTest(p_value, statistic, estimates)
