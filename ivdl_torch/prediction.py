"""What a fitted model says about new rows."""

import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ivdl_torch.data.batches import chunk_rows
from ivdl_torch.data.inputs import as_numbers, as_series
from ivdl_torch.data.schema import Schema
from ivdl_torch.errors import InputError
from ivdl_torch.inference import Totals
from ivdl_torch.inference.estimates import critical_value
from ivdl_torch.learners.devices import one_device
from ivdl_torch.nn.bases import Expansion, Identity
from ivdl_torch.nn.effect import EffectNetwork


class PredictionMethods:
    """The part of ``IVDL`` that evaluates its network."""

    trainer: Mapping[str, Any] | None
    network_: EffectNetwork
    schema_: Schema
    totals_: Totals
    _require_fit: Any

    def effect(self, X: Any) -> np.ndarray:
        """Each row's effect of treatment against none, in the outcome's units."""
        features = self.encode(X)
        return evaluate(self.network_, features, self.trainer)

    def predict(self, X: Any) -> np.ndarray:
        """The same as `effect`."""
        return self.effect(X)

    def effect_interval(self, X: Any, alpha: float = 0.05) -> tuple[np.ndarray, np.ndarray]:
        """Each row's lower and upper bound. Their coverage is measured, not proven."""
        return self._effect_and_interval(X, alpha)[1:]

    def recommend(self, X: Any, cost: Any = 0.0) -> np.ndarray:
        """The treatment's own labels: treated where the effect exceeds ``cost``.

        A higher outcome counts as better. ``cost`` is a number, or one for each row.
        """
        effect = self.effect(X)
        costs = as_numbers(as_series([cost] if np.ndim(cost) == 0 else cost, "cost"), "The cost")
        if len(costs) not in (1, len(effect)) or np.isnan(costs).any():
            raise InputError(f"cost must be a number, or one for each of the {len(effect)} rows.")
        both = isinstance(cost, pd.Series) and isinstance(X, pd.Series | pd.DataFrame)
        if both and not cost.index.equals(X.index):
            raise InputError("The index of cost differs from that of X, so rows may not match.")
        return self.schema_.treatment.decode(effect > costs)

    def coefficients(self) -> pd.Series:
        """The intercept and slopes of a ``linear`` or ``lasso`` last stage, in the data's units."""
        self._require_fit()
        whole, encoder = self.network_.whole, self.schema_.covariates
        if not isinstance(whole, Expansion) or not isinstance(whole.basis, Identity):
            raise InputError("Only a model with final='linear' or 'lasso' has coefficients.")
        fitted = self.network_.scale * whole.coefficients.flatten().numpy()
        slopes = fitted[1:] / encoder.scale
        values = [fitted[0] - slopes @ encoder.center, *slopes]
        return pd.Series(values, ["intercept", *encoder.feature_names], name="coefficient")

    def export_onnx(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the effect network for serving. Its input is what `encode` gives."""
        from ivdl_torch.persistence.onnx_file import write_onnx

        self._require_fit()
        write_onnx(self.network_, self.schema_.covariates, Path(path), overwrite)

    def encode(self, X: Any) -> np.ndarray:
        """The scaled and one-hot features that the last stage sees, as float32.

        If it tells a category's rare levels apart, their shared feature holds each one's number.
        """
        self._require_fit()
        return self.schema_.covariates.transform(X, numbered_levels=self.network_.reads_levels)

    def _effect_and_interval(
        self, X: Any, alpha: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        features = self.encode(X)
        critical = critical_value(alpha, self.totals_.moments.degrees)
        effect, stderr = evaluate(self.network_, features, self.trainer, with_stderr=True)
        bound = self.network_.bound or np.inf
        lower, upper = (
            (effect + side * stderr).clip(-bound, bound) for side in (-critical, critical)
        )
        return effect, lower, upper


@torch.no_grad()
def evaluate(
    network: EffectNetwork,
    features: np.ndarray,
    trainer: Mapping[str, Any] | None,
    with_stderr: bool = False,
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
