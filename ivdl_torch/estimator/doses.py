"""What a model of a dose says about other doses."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from ivdl_torch.errors import InputError, warn
from ivdl_torch.estimator.new_rows import Trainer, encode, placed
from ivdl_torch.inference.curves import AverageCurve
from ivdl_torch.inference.estimates import number
from ivdl_torch.persistence.fitted import Fitted
from ivdl_torch.policy.costs import row_costs
from ivdl_torch.rows.batches import chunk_rows
from ivdl_torch.rows.isolation import isolated
from ivdl_torch.study.inputs import as_numbers, as_series

POINTS = 25  # Of the average curve, unless the user names its doses.


def curve_of(fitted: Fitted) -> AverageCurve:
    if fitted.curve is None:
        raise InputError(
            "This model has no level of the outcome, since it was saved by an earlier release or "
            "trained its encoder. Fit it again, with any encoder frozen."
        )
    return fitted.curve


def read_doses(fitted: Fitted, given: Any, name: str, X: Any = None) -> np.ndarray:
    doses = as_numbers(as_series([given] if np.ndim(given) == 0 else given, name), f"The {name}")
    if not len(doses) or not np.isfinite(doses).all():
        raise InputError(f"{name} must hold numbers, with none missing.")
    if (
        isinstance(given, pd.Series)
        and isinstance(X, pd.DataFrame)
        and not given.index.equals(X.index)
    ):
        raise InputError(f"The index of {name} differs from that of X, so rows may not match.")
    low, high = curve_of(fitted).support
    slack = 1e-6 * (high - low)
    if count := int(((doses < low - slack) | (doses > high + slack)).sum()):
        warn(
            f"{count:,} of the {len(doses):,} doses lie outside {number(low)} to {number(high)}, "
            "where the instrument moves people. The response there is a straight line's guess."
        )
    return doses.astype(float)


@isolated()
@torch.no_grad()
def respond(fitted: Fitted, X: Any, doses: np.ndarray, trainer: Trainer) -> np.ndarray:
    """Shape ``(rows, doses)``, from doses of that shape. A single row of either serves for all."""
    features = encode(fitted, X, trainer)
    if len(features) != len(doses) and 1 not in (len(features), len(doses)):
        raise InputError(f"Give one dose, or one for each of the {len(features):,} rows of X.")
    count = len(doses) if len(features) == 1 else len(features)
    given = [np.broadcast_to(each, (count, each.shape[1])) for each in (features, doses)]
    response, device = placed(fitted.network.get_submodule("response"), trainer)
    values, size = np.empty(given[1].shape), chunk_rows(device)
    for start in range(0, count, size):
        chunk = (torch.tensor(each[start : start + size], device=device) for each in given)
        values[start : start + size] = response(*chunk).cpu().numpy()
    return values


def expected_outcome(fitted: Fitted, X: Any, dose: Any, trainer: Trainer) -> np.ndarray:
    """Without ``X``, it is the average over the rows of the fit."""
    doses = read_doses(fitted, dose, "dose", X)
    if X is None:
        return curve_of(fitted).values(doses)
    return respond(fitted, X, doses[:, None], trainer)[:, 0]


def change(fitted: Fitted, X: Any, dose: Any, baseline: Any, trainer: Trainer) -> np.ndarray:
    if dose is None or baseline is None:
        raise InputError("Give dose and baseline together: the effect is from one to the other.")
    if len({np.size(dose), np.size(baseline)} - {1}) > 1:
        raise InputError("dose and baseline differ in length.")
    after, before = (expected_outcome(fitted, X, each, trainer) for each in (dose, baseline))
    return after - before


def dose_response(fitted: Fitted, doses: Any, alpha: float) -> pd.DataFrame:
    curve = curve_of(fitted)
    given = (
        np.linspace(*curve.support, POINTS) if doses is None else read_doses(fitted, doses, "doses")
    )
    return curve.table(given, alpha)


def best_dose(fitted: Fitted, X: Any, cost: Any, sign: int, trainer: Trainer) -> np.ndarray:
    """The curve is straight between its knots, so the best dose is at one or at an end."""
    curve = curve_of(fitted)
    candidates = np.unique(np.clip([*curve.knots, *curve.support], *curve.support))
    gains = sign * respond(fitted, X, candidates[None], trainer)
    return candidates[(gains - row_costs(cost, len(gains), X)[:, None] * candidates).argmax(axis=1)]
