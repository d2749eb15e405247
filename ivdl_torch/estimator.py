"""`IVDL`, the scikit-learn estimator."""

import os
import secrets
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from torch import nn

from ivdl_torch import __version__
from ivdl_torch.data.schema import Schema
from ivdl_torch.data.study import Pieces, gather_study
from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.inference import Summary, Totals, summarise
from ivdl_torch.inference.methods import InferenceMethods
from ivdl_torch.learners.devices import one_device
from ivdl_torch.learners.trainer import Training
from ivdl_torch.persistence.folder import read_model, reading, write_model
from ivdl_torch.persistence.parameters import plain_settings, plain_trainer
from ivdl_torch.prediction import PredictionMethods, evaluate
from ivdl_torch.ranking import rank_models
from ivdl_torch.settings import Clipping, Network, Nuisances, Settings, as_group
from ivdl_torch.stages import fitting
from ivdl_torch.stages.checks import pooling_notes

__all__ = ["IVDL"]

LAST_STAGE = ("method", "residual", "final", "weighting", "network")
GROUPS: dict[str, Any] = {"nuisances": Nuisances, "network": Network, "clipping": Clipping}


class IVDL(PredictionMethods, InferenceMethods, BaseEstimator):
    """Each row's treatment effect, identified by a binary instrument.

    The arguments up to ``random_state`` are those of `ivdl_torch.settings.Settings`, and are
    checked by `fit`. ``nuisances``, ``network`` and ``clipping`` also take dicts.

    Args:
        drop_missing: Leave out rows with no outcome, treatment, instrument, weight or cluster.
        trainer: Arguments for Lightning's ``Trainer``, such as ``{"accelerator": "gpu"}``.
        verbose: 1 shows a progress bar.

    Attributes:
        scores_: Each training row's fold, nuisance values, scores and out-of-fold effect.
        history_: The held-out losses of each network.
    """

    reading_: Any
    _result: fitting.Result | None

    __metadata_request__fit: ClassVar = {"treatment": True, "instrument": True}
    __metadata_request__score: ClassVar = {"treatment": True, "instrument": True}

    def __init__(
        self,
        *,
        method: str = "rdl2",
        residual: str = "h3",
        final: Any = "auto",
        weighting: str = "precision",
        nuisances: Nuisances | Mapping[str, Any] | None = None,
        network: Network | Mapping[str, Any] | None = None,
        clipping: Clipping | Mapping[str, Any] | None = None,
        folds: int | None = None,
        repeats: int | None = None,
        treated_value: Any = None,
        random_state: int | None = None,
        drop_missing: bool = False,
        trainer: Mapping[str, Any] | None = None,
        verbose: int = 0,
    ) -> None:
        self.method = method
        self.residual = residual
        self.final = final
        self.weighting = weighting
        self.nuisances = nuisances
        self.network = network
        self.clipping = clipping
        self.folds = folds
        self.repeats = repeats
        self.treated_value = treated_value
        self.random_state = random_state
        self.drop_missing = drop_missing
        self.trainer = trainer
        self.verbose = verbose

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        treatment: Any,
        instrument: Any,
        controls: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        instrument_propensity: Any = None,
        nuisance_values: Any = None,
    ) -> Self:
        """Learn the effect of ``treatment`` on ``y`` as a function of ``X``.

        Args:
            X: What the effect may vary with, or ``None``.
            y: The outcome.
            treatment: Two values: what each case chose.
            instrument: Two values: the nudge, which is random given ``X`` and ``controls``.
            controls: Columns for the nuisance models only.
            sample_weight: Sampling weights.
            groups: Cluster labels, for rows that are not independent.
            instrument_propensity: The known chance that the instrument is 1, or one for each row.
            nuisance_values: Out-of-fold values that need no learning, by the nuisance's name.
        """
        self._forget()
        study = gather_study(
            X,
            y,
            treatment=treatment,
            instrument=instrument,
            controls=controls,
            sample_weight=sample_weight,
            groups=groups,
            instrument_propensity=instrument_propensity,
            nuisance_values=nuisance_values,
            drop_missing=self.drop_missing,
        )
        fit_pieces(self, lambda: [study])
        for given in (X, y, treatment, instrument):
            if isinstance(given, pd.Series | pd.DataFrame):
                self._index = given.index if study.kept is None else given.index[study.kept]
        return self

    def refit(self, **changes: Any) -> Self:
        """A new model with another last stage, on this one's nuisance values.

        ``method``, ``residual``, ``final``, ``weighting`` and ``network`` may change.
        """
        self._require_fit()
        if others := [name for name in changes if name.partition("__")[0] not in LAST_STAGE]:
            raise InputError(f"refit changes only {', '.join(LAST_STAGE)}; not {others[0]}.")
        if self._result is None or self._result.rows.count < self.schema_.n_rows:
            raise InputError("A loaded or streamed model holds no nuisance values. Call fit.")
        model = clone(self).set_params(**vars(self._fitted_settings)).set_params(**changes)
        settings = model._settings()
        model._keep(fitting.refit(self._result, settings, model._training(True)), settings)
        model._index = self._index
        return model

    def score(
        self,
        X: Any,
        y: Any,
        *,
        treatment: Any,
        instrument: Any,
        controls: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        instrument_propensity: Any = None,
    ) -> float:
        """Minus the error against effect scores on held-out data; see `rank_models`."""
        self._require_fit()
        roles = {"treatment": treatment, "instrument": instrument, "controls": controls}
        design = {"sample_weight": sample_weight, "groups": groups}
        table = rank_models(
            {"": self}, X, y, instrument_propensity=instrument_propensity, **roles, **design
        )
        return float(table["score"].iloc[0])

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the model, its preprocessing and its summary as safetensors and JSON."""
        self._require_fit()
        content = {
            "version": __version__,
            "parameters": self._plain_parameters,
            "schema": self.schema_.to_dict(),
            "totals": self.totals_.to_dict(),
            "summary": self.summary_.to_dict(),
            "history": self.history_,
            "reading": self.reading_,
        }
        write_model(Path(folder).expanduser(), content, self.network_, overwrite)

    @classmethod
    def load(
        cls,
        folder: str | os.PathLike[str],
        *,
        module: nn.Module | None = None,
        trusted: Sequence[str] = (),
    ) -> Self:
        """Open a saved model on the CPU. No code from the folder is run.

        Args:
            folder: What `save` wrote.
            module: A module of the same form, if the last stage was one of yours.
            trusted: Names of further types that a scikit-learn last stage may be built from.
        """
        path = Path(folder).expanduser()
        content, network = read_model(path, module, trusted)
        with reading(path):
            model = cls(**content["parameters"])
            model.network_, model._result = network, None
            model._plain_parameters = content["parameters"]
            model.schema_ = Schema.from_dict(content["schema"])
            model.summary_ = Summary.from_dict(content["summary"])
            model.history_, model.reading_ = content["history"], content["reading"]
            model.totals_ = Totals.from_dict(content["totals"])
        return model

    def set_params(self, **params: Any) -> Self:
        """As in scikit-learn. A group's field is named like ``network__width``."""
        for key in [key for key in params if key.partition("__")[0] in GROUPS and "__" in key]:
            group, _, name = key.partition("__")
            current = as_group(group, params.get(group, getattr(self, group)), GROUPS[group])
            params[group] = as_group(group, vars(current) | {name: params.pop(key)}, GROUPS[group])
        return super().set_params(**params)

    @property
    def scores_(self) -> pd.DataFrame | None:  # type: ignore[override]
        self._require_fit()
        return None if self._result is None else self._result.scores

    @property
    def covariates_(self) -> pd.DataFrame | None:  # type: ignore[override]
        self._require_fit()
        return None if self._result is None else self._result.covariates

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "totals_")

    def _settings(self) -> Settings:
        return Settings(**{entry.name: getattr(self, entry.name) for entry in fields(Settings)})

    def _training(self, alone: bool = False) -> Training:
        seed = secrets.randbits(32) if self.random_state is None else int(self.random_state)
        trainer = one_device(self.trainer) if alone else self.trainer
        return Training(self._settings().network, trainer or {}, seed, self.verbose)

    def _forget(self) -> None:
        for name in list(vars(self)):
            if name.endswith("_") or name in ("_result", "_split", "_index"):
                delattr(self, name)

    def _keep(self, result: fitting.Result, settings: Settings) -> None:
        """Take over a fit. ``totals_`` comes last, since it marks the model as fitted."""
        choices = describe(settings, result.splits.count) | result.choices
        given = result.totals, result.scores, result.covariates, result.schema, choices
        summary = summarise(*given, result.splits.leftover, pooling_notes(settings, result.schema))
        self._result = result
        self._fitted_settings, self.reading_ = settings, None
        extras = {"drop_missing": bool(self.drop_missing), "trainer": plain_trainer(self.trainer)}
        self._plain_parameters = plain_settings(settings) | extras
        self.schema_, self.network_, self.history_ = result.schema, result.network, result.history
        self.summary_, self.totals_ = summary, result.totals
        for sentence in summary.warnings:
            warnings.warn(sentence, IVDLWarning, stacklevel=4)

    def _honest_split(self) -> tuple[np.ndarray, np.ndarray]:
        """A random half of the training rows, and all rows' effects from that half alone."""
        assert self._result is not None
        if not hasattr(self, "_split"):
            settings = self._fitted_settings
            training = replace(self._training(True), network=settings.network, verbose=0)
            chose, network = fitting.honest_split(self._result, settings, training)
            features = self.schema_.covariates.transform(
                self._result.covariates, warn=False, numbered_levels=network.reads_levels
            )
            self._split = chose, evaluate(network, features, self.trainer)
        return self._split

    def _floored(self) -> np.ndarray:
        assert self._result is not None
        return self._result.floored


def fit_pieces(
    model: IVDL, pieces: Pieces, *, workspace: Path | None = None, stream: bool = False
) -> None:
    """Fit on a study that comes in pieces, keeping finished stages in ``workspace``."""
    model._forget()
    settings = model._settings()
    model._keep(fitting.fit(pieces, settings, model._training(), workspace, stream), settings)


def describe(settings: Settings, repeats: int) -> dict[str, Any]:
    method = settings.method + f" ({settings.residual})" * (settings.method == "rdl2")
    final = settings.final if isinstance(settings.final, str) else type(settings.final).__name__
    choices = {"method": method, "weighting": settings.weighting, "final": final}
    return choices | ({"repeats": repeats} if repeats > 1 else {})
