"""Fitted scikit-learn models as a stacked module."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class Estimators(nn.Module):
    """One model for each member. A classifier's two classes stand for the two ``values``."""

    def __init__(self, models: Iterable[Any], values: list[float]) -> None:
        super().__init__()
        self.models, self.values = list(models), values

    def forward(self, features: Tensor) -> Tensor:
        shares = features.double().cpu().expand(len(self.models), -1, -1).numpy()
        outputs = [self._predict(*pair) for pair in zip(self.models, shares, strict=True)]
        return torch.from_numpy(np.stack(outputs)).float().to(features.device)[..., None]

    def _predict(self, model: Any, features: np.ndarray) -> np.ndarray:
        if hasattr(model, "predict_proba"):
            return model.predict_proba(features) @ self.values
        return np.asarray(model.predict(features), dtype=float).reshape(len(features))
