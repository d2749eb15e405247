"""Compare fitted models on held-out data, without knowing the true effects."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.errors import InputError, IVDLWarning
from ivdl_torch.estimator.encoders import fit_arrays
from ivdl_torch.estimator.fitting import settings_of
from ivdl_torch.inference.estimates import WEAK
from ivdl_torch.inference.moments import average, effect_allowance, mean_allowance, reweighted
from ivdl_torch.rows.devices import one_device
from ivdl_torch.settings import Settings
from ivdl_torch.study.labels import key_of
from ivdl_torch.study.outcomes import outcome_columns

TYPES = ("instrument_type", "treatment_type", "reference_arm")
TARGETS = ("horizon", "survival", "missing_outcomes")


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
        X: Rows that no candidate was trained on. The other arguments are those of `IVDL.fit`,
            and the types that `IVDL` takes. Fitted candidates bring their own.

    Returns:
        Each candidate's ``score``, its ``gap`` to the best, and that gap's ``stderr``.
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError("models must be a dict with at least one candidate.")
    fits = [model.fitted_ for model in models.values() if hasattr(model, "schema_")]
    if any(fitted.outcomes for fitted in fits) or outcome_columns(y)[1:]:
        raise InputError("Score one outcome at a time, with the model that for_outcome gives.")
    schemas = [fitted.schema for fitted in fits]
    labels = [s.treatment.treated for s in schemas if s.treatment_type == "binary"] + [
        treated_value
    ]
    if any(schema.cutoff for schema in schemas):
        raise InputError(
            "A model of a cutoff cannot be scored: its effects are those at the cutoff, and a "
            "score compares effects over all the rows. See its calibration()."
        )
    if any(fitted.schema.arms and not fitted.arms for fitted in fits):
        raise InputError("One arm of a model cannot be scored alone. Score the whole model.")
    kinds = {(schema.treatment_type, *schema.arms) for schema in schemas}
    if len(kinds) > 1:
        raise InputError("The candidates disagree on the treatment's type, arms or reference arm.")
    types = {name: study.pop(name) for name in (*TYPES, *TARGETS) if name in study}
    targets = {tuple(getattr(settings_of(fit.parameters), n) for n in TARGETS) for fit in fits}
    if len({target[:2] for target in targets}) > 1:
        raise InputError("The candidates disagree on the horizon, or on what survival means.")
    types = (dict(zip(TARGETS, min(targets), strict=True)) if targets else {}) | types
    for kind, *arms in kinds:
        types |= {"treatment_type": kind, "reference_arm": next(iter(arms), None)}
    if any(schema.instruments for schema in schemas):
        types["instrument_type"] = "general"
    labels = [label for label in labels if label is not None]
    if len(set(map(key_of, labels))) > 1:
        raise InputError(f"The candidates disagree on which value is the treated one: {labels}.")
    study.setdefault("drop_missing", any(getattr(m, "drop_missing", 0) for m in models.values()))
    if any(schema.controls.width for schema in schemas) and study.get("controls") is None:
        raise InputError("A candidate was fitted with controls, so its score needs them too.")
    if any("stratum" in schema.names for schema in schemas) and study.get("strata") is None:
        raise InputError("A candidate was fitted with strata, so its score needs them too.")
    has_levels = any(study.get(key) is not None for key in ("absorb", "strata"))
    if any(schema.fixed_effects for schema in schemas) and not has_levels:
        raise InputError("A candidate was fitted with absorb, so its score needs that too.")
    encoders = (fitted.parameters.get("encoder") for fitted in fits)
    covariates, encoder = X, next((each for each in encoders if each is not None), None)
    if isinstance(X, pd.DataFrame) and len(schemas) == len(models) and encoder is None:
        # A further column may have been measured after the treatment, and would spoil the target.
        covariates = pd.concat([schema.covariates.select(X) for schema in schemas], axis=1)
        covariates = covariates.loc[:, ~covariates.columns.duplicated()]

    trainer = next((model.trainer for model in models.values() if hasattr(model, "schema_")), None)
    device = {k: v for k, v in one_device(trainer).items() if k in ("accelerator", "devices")}
    settings = Settings(
        final="linear" if encoder is None else "auto",
        treated_value=labels[0] if labels else None,
        random_state=0,
        **types,
    )
    parameters = vars(settings) | {"trainer": device, "verbose": 0, "encoder": encoder}
    roles = study | {"treatment": treatment, "instrument": instrument}
    result, rows = fit_arrays(covariates, y, roles, parameters)
    if schemas and list(map(key_of, schemas[0].arms)) != list(map(key_of, result.schema.arms)):
        raise InputError(f"These rows have the arms {result.schema.arms}, unlike the candidates.")
    shape = rows.n_given + rows.dropped, result.schema.n_effects
    effects = {
        name: effects_of(name, model, X, shape)[rows.places] for name, model in models.items()
    }
    if (strength := min(part.totals.late().strength for part in result.parts)) < WEAK:
        message = (
            f"The instrument is weak on these rows (F = {strength:.1f}): the scores are noise."
        )
        warnings.warn(f"{message} Hold out more rows.", IVDLWarning, stacklevel=2)
    averages = (part.totals.ate() for part in result.parts)
    is_unsure = any(ate.stderr > 2**0.5 * ate.sampling_stderr for ate in averages)
    if is_unsure or result.summary.to_dict()["diagnostics"]["leftover_confounding"]["found"]:
        message = "The nuisances left confounding behind on these rows, so the scores are biased."
        warnings.warn(f"{message} Give instrument_propensity.", IVDLWarning, stacklevel=2)
    tables = [part.scored.scores for part in result.parts]
    target, precision = (
        np.column_stack([t[n] for t in tables]) for n in ("effect_score", "precision")
    )
    units, shares = reweighted(tables[0], precision.sum(1)), precision / precision.sum(1)[:, None]
    gains = {name: -(shares * (target - effect) ** 2).sum(1) for name, effect in effects.items()}
    scores = pd.Series({name: average(units, gain).value for name, gain in gains.items()})
    best, gaps = scores.idxmax(), []
    allowances = np.column_stack([np.broadcast_to(effect_allowance(t), len(t)) for t in tables])
    for name, gain in gains.items():
        slopes = 2 * shares * np.abs(effects[best] - effects[name])  # Of the gap, in Γ.
        allowance = mean_allowance(units, (slopes * allowances).sum(1))
        gaps.append(average(units, gains[best] - gain).allowing(allowance))
    columns = {"gap": [gap.value for gap in gaps], "stderr": [gap.stderr for gap in gaps]}
    return pd.DataFrame({"score": scores, **columns}).sort_values("score", ascending=False)


def effects_of(name: str, model: Any, X: Any, shape: tuple[int, int]) -> np.ndarray:
    predict = getattr(model, "effect", model)
    effects = np.asarray(predict(X) if callable(predict) else predict, dtype=float)
    effects = effects.reshape(-1, 1) if shape[1] == 1 else effects
    is_shaped = effects.shape in ((), shape[1:], (1, shape[1]), shape)
    if not is_shaped or not np.isfinite(effects).all():
        each = f"each of {shape[0]} rows" + f" and {shape[1]} arms" * (shape[1] > 1)
        raise InputError(f"The candidate {name!r} must give a finite effect for {each}.")
    return np.broadcast_to(effects, shape)
