"""Whether the low, middle and high ranges of one first stage give the same effect.

They do if the compliers' gains are everyone's. So this tests for selection on gains, which makes
the marginal treatment effect slope.
"""

from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.checks.overidentification import OveridentificationTest
from ivdl_torch.groupwise import demeaned_columns, net_of
from ivdl_torch.inference.adjusting import Adjuster
from ivdl_torch.inference.estimates import Estimate, as_row
from ivdl_torch.inference.joint import wald_p_value
from ivdl_torch.inference.moments import Moments, average, quantiles
from ivdl_torch.inference.scored import Scored

RANGES = ("low", "middle", "high")  # More would find finer bends, and plain ones less often.
ANGLES = np.linspace(0, np.pi, 2000, endpoint=False)


def compare_ranges(scored: Scored) -> OveridentificationTest:
    """Hansen's J for a line in each range, on what the fit's effects leave of the outcome."""
    rows, count = scored.scores, len(RANGES)
    effect = rows.get("preliminary", rows["effect"])  # A pickle of format 2 has only the latter.
    taken = rows["treatment"].astype(float) - (rows["uptake_0"] + rows["uptake_1"]) / 2
    left = rows["outcome"] - (rows["outcome_0"] + rows["outcome_1"]) / 2 - effect * taken
    instruments = range_instruments(scored).T
    moments = Moments.of(rows, *(instruments * left.values), *(instruments * taken.values))
    statistic = least_statistic(moments, left.std() / (taken.std() or 1))
    level, table = average(rows, effect).value, {}
    for place, name in enumerate(RANGES):
        gap = moments.ratio(place, count + place)
        own = Estimate(level + gap.value, gap.stderr, gap.degrees)
        table[name] = as_row(own, 0.05) | {"strength": gap.strength}
    estimates = pd.DataFrame.from_dict(table, orient="index").rename_axis("range")
    p_value = wald_p_value(statistic, count - 1, moments.degrees)
    return OveridentificationTest(p_value, statistic, estimates)


def range_instruments(scored: Scored) -> np.ndarray:
    """``(rows, ranges)``: a column times the outcome has the outcome's slope there as its mean."""
    rows, count = scored.scores, len(RANGES)
    weight = rows["weight"].to_numpy(float)
    recentred = np.where(rows["instrument"], 1, -1) * rows["tilt"].to_numpy(float)
    edges = [-np.inf, *quantiles(rows, recentred, np.arange(1, count) / count), np.inf]
    table = np.hstack([recentred[:, None].clip(edges[:-1], edges[1:]), Adjuster(scored).terms])
    table = demeaned_columns(table, rows.get("stratum", np.zeros(len(rows))), weight)
    lines = net_of(table[:, :count], table[:, count:], weight)
    return lines @ np.linalg.pinv(lines.T * weight @ lines / weight.sum(), 1e-9, True)


def least_statistic(moments: Moments, scale: float) -> float:
    """The least Anderson-Rubin statistic over all common gaps, so weak ranges do not mislead."""
    count = len(moments.means) // 2
    mixes = np.column_stack([np.cos(ANGLES), -scale * np.sin(ANGLES)])
    contrasts = np.kron(mixes[:, None], np.eye(count))
    means, statistics = contrasts @ moments.means, []
    for covariance in moments.covariances:
        inverse = np.linalg.pinv(contrasts @ covariance @ contrasts.swapaxes(1, 2), 1e-9, True)
        statistics.append(np.einsum("ai,aij,aj->a", means, inverse, means).min())
    return max(float(min(statistics, default=0)), 0)


def range_record(test: OveridentificationTest) -> dict[str, Any]:
    """The summary's ``overidentification``."""
    ranges = test.estimates[["value", "stderr"]].reset_index().to_dict("records")
    return {"p_value": test.p_value, "ranges": ranges}
