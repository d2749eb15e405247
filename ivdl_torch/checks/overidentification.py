"""Whether each instrument, with the others as controls, gives the same average effect."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

from ivdl_torch.inference.estimates import as_row, t_statistic
from ivdl_torch.inference.moments import Moments


@dataclass(frozen=True, eq=False)
class OveridentificationTest:
    """Whether the instruments disagree. Passing proves nothing: they may all be wrong alike.

    Attributes:
        p_value: Small if one of them is invalid, or if they move people whose effects differ in
            ways that the covariates do not show.
        statistic: Wald's χ² for equal averages.
        estimates: The ATE from each instrument, and that one's ``strength``, its F statistic.
    """

    p_value: float
    statistic: float
    estimates: pd.DataFrame = field(repr=False)


def compare_instruments(
    rows: pd.DataFrame, scores: dict[str, tuple[np.ndarray, np.ndarray]]
) -> OveridentificationTest:
    """From each instrument's Γ and D. Their LATEs weigh the covariates apart, and may differ."""
    moments, count = Moments.of(rows, *(effect for effect, _ in scores.values())), len(scores) - 1
    contrasts = np.diff(np.eye(len(scores)), axis=0)
    gaps, covariance = contrasts @ moments.means, contrasts @ moments.covariance @ contrasts.T
    statistic = max(float(gaps @ np.linalg.pinv(covariance, hermitian=True) @ gaps), 0)
    p_value = stats.chi2.sf(statistic, count)
    if math.isfinite(degrees := moments.degrees):  # Hotelling's correction for few clusters.
        spare = max(degrees - count + 1, 1)
        p_value = stats.f.sf(statistic * spare / (degrees * count), count, spare)
    table = {
        name: as_row(moments.mean(place), 0.05)
        | {"strength": t_statistic(Moments.of(rows, reach).mean()) ** 2}
        for place, (name, (_, reach)) in enumerate(scores.items())
    }
    estimates = pd.DataFrame.from_dict(table, orient="index").rename_axis("instrument")
    return OveridentificationTest(float(p_value), statistic, estimates)
