"""What a fitted model says about new rows."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from ivdl_torch.errors import InputError
from ivdl_torch.inference.estimates import critical_value
from ivdl_torch.nn.bases import Expansion, Identity
from ivdl_torch.nn.effect import EffectNetwork
from ivdl_torch.persistence.fitted import Fitted
from ivdl_torch.rows.batches import chunk_rows
from ivdl_torch.rows.devices import one_device
from ivdl_torch.study.inputs import as_numbers, as_series

Trainer = Mapping[str, Any] | None


def effect_and_interval(
    fitted: Fitted, features: np.ndarray, alpha: float, trainer: Trainer
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    margin = critical_value(alpha, fitted.totals.moments.degrees)
    effect, stderr = evaluate(fitted.network, features, trainer, with_stderr=True)
    bound = fitted.network.bound or np.inf
    lower, upper = (effect + np.outer([-margin, margin], stderr)).clip(-bound, bound)
    return effect, lower, upper


def recommend(fitted: Fitted, effect: np.ndarray, cost: Any, X: Any) -> np.ndarray:
    costs = as_numbers(as_series([cost] if np.ndim(cost) == 0 else cost, "cost"), "The cost")
    if len(costs) not in (1, len(effect)) or np.isnan(costs).any():
        raise InputError(f"cost must be a number, or one for each of the {len(effect)} rows.")
    both = isinstance(cost, pd.Series) and isinstance(X, pd.Series | pd.DataFrame)
    if both and not cost.index.equals(X.index):
        raise InputError("The index of cost differs from that of X, so rows may not match.")
    return fitted.schema.treatment.decode(effect > costs)


def coefficients(fitted: Fitted) -> pd.Series:
    whole, encoder = fitted.network.whole, fitted.schema.covariates
    if not isinstance(whole, Expansion) or not isinstance(whole.basis, Identity):
        raise InputError("Only a model with final='linear' or 'lasso' has coefficients.")
    scaled = fitted.network.scale * whole.coefficients.flatten().numpy()
    slopes = scaled[1:] / encoder.scale
    values = [scaled[0] - slopes @ encoder.center, *slopes]
    return pd.Series(values, ["intercept", *encoder.feature_names], name="coefficient")


@torch.no_grad()
def evaluate(
    network: EffectNetwork, features: np.ndarray, trainer: Trainer, with_stderr: bool = False
) -> np.ndarray:
    """The network's values, chunk by chunk. The stored network stays on the CPU."""
    device = torch.device("cpu")
    if (options := one_device(trainer)).get("accelerator") != "cpu":
        device = torch.device("cuda", *options.get("devices", []))
        network = copy.deepcopy(network).to(device)
    compute, size = network.with_stderr if with_stderr else network, chunk_rows(device)
    values = np.empty((2, len(features)) if with_stderr else len(features))
    for start in range(0, len(features), size):
        chunk = torch.from_numpy(features[start : start + size]).to(device)
        values[..., start : start + size] = compute(chunk).cpu().numpy()
    return values
