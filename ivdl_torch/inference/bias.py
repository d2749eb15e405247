"""How far the averages were corrected for the nuisances' bias, and what their errors allow."""

from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.errors import warn
from ivdl_torch.inference.estimates import Estimate
from ivdl_torch.inference.moments import in_late_score
from ivdl_torch.inference.totals import Totals


def bias_record(totals: Totals, scores: pd.DataFrame, status: str) -> dict[str, Any]:
    """The summary's ``bias``. ``totals`` cover all rows, and ``scores`` may be a sample."""
    late, of_late, of_ate = totals.late(), 0.0, 0.0
    if "bias" in scores:
        weight = scores["weight"].to_numpy(float)
        of_late = np.average(in_late_score(scores, "bias"), weights=weight) / late.first_stage.value
        of_ate = np.average(scores["bias"] / scores["compliance"], weights=weight)
    return {"status": status, "late": record(late, of_late), "ate": record(totals.ate(), of_ate)}


def record(estimate: Estimate, bias: float) -> dict[str, float]:
    return {
        "correction": 0.0 - bias,
        "allowance": estimate._allowance,
        "sampling_stderr": estimate.sampling_stderr,
    }


def warn_if_uncorrected(scores: pd.DataFrame, results: str) -> None:
    """For results that rest on other scores than N, whose bias is not measured."""
    if "allowance" in scores:
        warn(
            f"The averages were corrected for the nuisances' bias, but the {results} are not, and "
            "allow for none. Give instrument_propensity or strata if you know them."
        )
