"""Compare fitted models on held-out data, without knowing the true effects."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.estimator import fitting
from ivdl_torch.inference.estimates import WEAK
from ivdl_torch.inference.moments import average, reweighted
from ivdl_torch.inference.text import found_leftover
from ivdl_torch.rows.devices import one_device
from ivdl_torch.settings import Settings
from ivdl_torch.study.labels import key_of
from ivdl_torch.study.roles import gather_study


def rank_models(
    models: Mapping[str, Any],
    X: Any,
    y: Any,
    *,
    treatment: Any,
    instrument: Any,
    treated_value: Any = None,
    **study: Any,
) -> pd.DataFrame:
    """Score candidates against one shared target, best first.

    The target is the effect score Γ, cross-fitted on these rows with the default nuisances, so it
    owes nothing to any candidate. A score is minus the precision-weighted squared error. Most of
    that is Γ's noise, the same for all: read the differences.

    Args:
        models: By name: anything with ``effect(X)``, a function of ``X``, or an array.
        X: Rows that no candidate was trained on. The other arguments are those of `IVDL.fit`.

    Returns:
        Each candidate's ``score``, its ``gap`` to the best, and that gap's ``stderr``.
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError("models must be a dict with at least one candidate.")
    schemas = [model.schema_ for model in models.values() if hasattr(model, "schema_")]
    labels = [schema.treatment.treated for schema in schemas] + [treated_value]
    labels = [label for label in labels if label is not None]
    if len(set(map(key_of, labels))) > 1:
        raise InputError(f"The candidates disagree on which value is the treated one: {labels}.")
    study.setdefault("drop_missing", any(getattr(m, "drop_missing", 0) for m in models.values()))
    if any(schema.controls.width for schema in schemas) and study.get("controls") is None:
        raise InputError("A candidate was fitted with controls, so its score needs them too.")
    if any("stratum" in schema.names for schema in schemas) and study.get("strata") is None:
        raise InputError("A candidate was fitted with strata, so its score needs them too.")
    covariates = X
    if isinstance(X, pd.DataFrame) and len(schemas) == len(models):
        # A further column may have been measured after the treatment, and would spoil the target.
        covariates = pd.concat([schema.covariates.select(X) for schema in schemas], axis=1)
        covariates = covariates.loc[:, ~covariates.columns.duplicated()]
    rows = gather_study(covariates, y, treatment=treatment, instrument=instrument, **study)
    n_rows = rows.n_given + rows.dropped
    kept = np.arange(n_rows) if rows.kept is None else np.flatnonzero(rows.kept)
    kept = kept if rows.source is None else kept[rows.source]
    effects = {name: effects_of(name, model, X, n_rows)[kept] for name, model in models.items()}

    trainer = next((model.trainer for model in models.values() if hasattr(model, "schema_")), None)
    device = {k: v for k, v in one_device(trainer).items() if k in ("accelerator", "devices")}
    settings = Settings(final="linear", treated_value=labels[0] if labels else None, random_state=0)
    result = fitting.fit(lambda: [rows], vars(settings) | {"trainer": device, "verbose": 0})
    if (strength := result.totals.late().strength) < WEAK:
        message = (
            f"The instrument is weak on these rows (F = {strength:.1f}): the scores are noise."
        )
        warnings.warn(f"{message} Hold out more rows.", IVDLWarning, stacklevel=2)
    if found_leftover(result.summary.to_dict()["diagnostics"]):
        message = "The nuisances left confounding behind on these rows, so the scores are biased."
        warnings.warn(f"{message} Give instrument_propensity.", IVDLWarning, stacklevel=2)
    table = result.scored.scores
    units, target = reweighted(table, table["precision"]), table["effect_score"].to_numpy()
    gains = {name: -np.square(target - effect) for name, effect in effects.items()}
    scores = pd.Series({name: average(units, gain).value for name, gain in gains.items()})
    gaps = [average(units, gains[scores.idxmax()] - gain) for gain in gains.values()]
    columns = {"gap": [gap.value for gap in gaps], "stderr": [gap.stderr for gap in gaps]}
    return pd.DataFrame({"score": scores, **columns}).sort_values("score", ascending=False)


def effects_of(name: str, model: Any, X: Any, n_rows: int) -> np.ndarray:
    predict = getattr(model, "effect", model)
    effects = np.asarray(predict(X) if callable(predict) else predict, dtype=float).ravel()
    if len(effects) not in (1, n_rows) or not np.isfinite(effects).all():
        raise InputError(
            f"The candidate {name!r} must give a finite effect for each of {n_rows} rows."
        )
    return np.broadcast_to(effects, n_rows)
