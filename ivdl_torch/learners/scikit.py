"""Cross-fit any scikit-learn model."""

import inspect
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import Pipeline
from torch import Tensor, nn

from ivdl_torch.errors import InputError
from ivdl_torch.learners.fit import Fit
from ivdl_torch.learners.sums import COLUMNS
from ivdl_torch.rows import Regression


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


def fit_scikit(model: Any, rows: Regression, seed: int, whole: bool) -> Fit:
    """A clone for each fold, and with ``whole`` one more on all rows. Weights have mean 1."""
    features, target, weight, fold = (rows.column(name).double().numpy() for name in COLUMNS)
    model, values = seeded(model, seed), []
    if is_classifier(model):
        values = np.unique(target).tolist()

    def fitted(use: np.ndarray) -> Any:
        use = use & (weight > 0)
        if np.ptp(target[use]) == 0:
            return DummyRegressor().fit(features[use], target[use], weight[use])
        options = {}
        if np.ptp(weight[use]) > 0:
            options[weight_argument(model)] = weight[use] / weight[use].mean()
        answer = np.searchsorted(values, target[use]) if values else target[use]
        with config_context(enable_metadata_routing=False):
            return clone(model).fit(features[use], answer, **options)

    members = Estimators((fitted(fold != member) for member in range(rows.folds)), values)
    return Fit(members, Estimators([fitted(fold >= 0)], values) if whole else None)


def check_model(name: str, model: Any, *, weighted: bool, binary: bool) -> None:
    """Refuse, before any training, a model that cannot learn the setting ``name``."""
    subject = f"{name} is a {type(model).__name__}"
    if not hasattr(model, "get_params") or not hasattr(model, "predict"):
        raise InputError(f"{subject}, which is not a scikit-learn model.")
    if is_classifier(model) and not binary:
        raise InputError(f"{subject}, but its target has many values. Use a regressor.")
    if is_classifier(model) and not hasattr(model, "predict_proba"):
        raise InputError(f"{subject}, which gives no probabilities. Use one with predict_proba.")
    if weighted and not takes_weights(model):
        raise InputError(f"{subject}, whose fit takes no sample_weight. Use one that does.")


def takes_weights(model: Any) -> bool:
    if isinstance(model, Pipeline):
        return takes_weights(model[-1])
    parameters = inspect.signature(model.fit).parameters
    passes_on = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    inner = getattr(model, "estimator", None)
    return "sample_weight" in parameters or (passes_on and (inner is None or takes_weights(inner)))


def weight_argument(model: Any) -> str:
    if isinstance(model, Pipeline):
        return f"{model.steps[-1][0]}__{weight_argument(model[-1])}"
    is_search = hasattr(model, "refit") and hasattr(model, "estimator")
    return weight_argument(model.estimator) if is_search else "sample_weight"


def seeded(model: Any, seed: int) -> Any:
    """A clone that does not draw from the global random state."""
    parameters = model.get_params().items()
    unset = [name for name, value in parameters if name.endswith("random_state") and value is None]
    return clone(model).set_params(**dict.fromkeys(unset, seed % 2**31))
