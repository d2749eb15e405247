"""What a fitted model says about new rows."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch

from ivdl_torch.errors import InputError
from ivdl_torch.inference.estimates import Estimate, critical_value
from ivdl_torch.inference.shapley import shapley_values
from ivdl_torch.inference.transport import FEW_ROWS, transported_average
from ivdl_torch.nn.bases import Expansion, Identity
from ivdl_torch.nn.effect import ArmEffects, EffectNetwork
from ivdl_torch.nn.encoded import embed
from ivdl_torch.nn.stacked import Copies
from ivdl_torch.persistence.fitted import Fitted
from ivdl_torch.policy.costs import row_costs
from ivdl_torch.rows.batches import chunk_rows
from ivdl_torch.rows.devices import one_device
from ivdl_torch.rows.inputs import Inputs
from ivdl_torch.rows.isolation import isolated
from ivdl_torch.study.inputs import quote
from ivdl_torch.study.labels import as_array

Trainer = Mapping[str, Any] | None
Module = TypeVar("Module", bound=torch.nn.Module)


@isolated()
def encode(fitted: Fitted, X: Any, trainer: Trainer) -> Any:
    """What the network reads."""
    if (encoder := fitted.trained_encoder) is not None:
        return Inputs.of(X, encoder)
    X = X if fitted.frozen is None else vectors_of(fitted.frozen, X, trainer)
    return fitted.schema.covariates.transform(X, numbered_levels=fitted.network.reads_levels)


def by_outcome(fitted: Fitted, values: Callable[[Fitted], Any], axis: int = 1) -> Any:
    """With several outcomes, each one's values along the ``axis`` after that of the rows."""
    if not fitted.outcomes:
        return values(fitted)
    return np.stack([values(each) for each in fitted.outcomes], axis=axis)


def effects(fitted: Fitted, X: Any, trainer: Trainer) -> np.ndarray:
    return by_outcome(fitted, lambda own: evaluate(own.network, encode(own, X, trainer), trainer))


def average_over(part: Fitted, against: Fitted | None, X: Any, trainer: Trainer) -> Estimate:
    """The ATE of one contrast, less that of any other, in the population that ``X`` samples."""
    scored, encoder = part.scored, part.schema.covariates
    rows, predicted = scored.scores, effects(part, X, trainer)
    if against:
        rows = rows.assign(
            **rows[["effect", "effect_score"]] - against.scored.scores[["effect", "effect_score"]]
        )
        predicted = predicted - effects(against, X, trainer)
    new = X if part.frozen is None else vectors_of(part.frozen, X, trainer)
    old = encoder.transform(scored.covariates[encoder.columns], warn=False)
    return transported_average(rows, old, encoder.transform(new, warn=False), predicted)


def explain(part: Fitted, X: Any, background: Any, trainer: Trainer) -> pd.DataFrame:
    encoder, features = part.schema.covariates, encode(part, X, trainer)
    reference = features if background is None else encode(part, background, trainer)
    weight = np.ones(len(reference))
    if part.kept and background is None:
        options = {"warn": False, "numbered_levels": part.network.reads_levels}
        reference = encoder.transform(part.scored.covariates[encoder.columns], **options)
        weight = part.scored.scores["weight"].to_numpy()
    elif len(reference) < (FEW_ROWS if background is None else 1):
        raise InputError("This model holds no rows to explain X against. Give some as background.")
    predict = partial(evaluate, part.network, trainer=trainer)
    table = shapley_values(predict, features, reference, weight, encoder.sources)
    return table.reindex(columns=encoder.columns, fill_value=0.0).set_axis(encoder.select(X).index)


def kept_effects(fitted: Fitted, trainer: Trainer, covariates: pd.DataFrame) -> np.ndarray:
    """The effects of some of the fit's own rows, which an encoder has read already."""
    if fitted.kept and (inputs := fitted.kept.inputs):
        return evaluate(
            fitted.network, replace(inputs, places=inputs.places[covariates.index]), trainer
        )
    return evaluate(
        fitted.network, encode(replace(fitted, frozen=None), covariates, trainer), trainer
    )


@torch.no_grad()
def vectors_of(frozen: Copies, X: Any, trainer: Trainer) -> np.ndarray:
    inputs, (encoder, device) = Inputs.of(X, frozen.members[0]), placed(frozen.members[0], trainer)
    vectors = [embed(encoder, chunk.to(device)).cpu().numpy() for chunk in inputs.chunks()]
    return np.concatenate(vectors) if vectors else np.empty((0, 0))


def placed(network: Module, trainer: Trainer) -> tuple[Module, torch.device]:
    """Where the settings say to compute. The stored network stays on the CPU."""
    if (options := one_device(trainer)).get("accelerator") == "cpu":
        return network, torch.device("cpu")
    device = torch.device("cuda", *options.get("devices", []))
    return copy.deepcopy(network).to(device), device


def effect_and_interval(fitted: Fitted, X: Any, alpha: float, trainer: Trainer) -> np.ndarray:
    """The effects and their lower and upper bounds, along the first axis."""

    def bounded(own: Fitted) -> np.ndarray:
        margin = critical_value(alpha, own.totals.moments.degrees)
        effect, stderr = evaluate(own.network, encode(own, X, trainer), trainer, with_stderr=True)
        bound = own.network.bound or np.inf
        ends = (effect + np.multiply.outer([-margin, margin], stderr)).clip(-bound, bound)
        return np.stack([effect, *ends])

    return by_outcome(fitted, bounded, axis=2)


def recommend(fitted: Fitted, effect: np.ndarray, cost: Any, X: Any) -> np.ndarray:
    if fitted.arms:
        gains = np.pad(effect, ((0, 0), (1, 0))) - arm_costs(fitted, cost, len(effect), X)
        return as_array(fitted.schema.arms)[gains.argmax(axis=1)]
    return fitted.schema.treatment.decode(effect > row_costs(cost, len(effect), X))


def arm_costs(fitted: Fitted, cost: Any, count: int, X: Any) -> np.ndarray:
    """Shape ``(rows, arms)``, the reference first. It costs nothing unless it is named."""
    arms = fitted.schema.arms
    if isinstance(cost, Mapping | pd.DataFrame | pd.Series):
        given = {fitted.place(arm): each for arm, each in cost.items()}
        if absent := [arm for place, arm in enumerate(arms) if place and place not in given]:
            raise InputError(f"cost has no entry for the arm {quote(absent[0])}.")
    elif np.shape(cost)[-1:] in ((), (len(arms) - 1,)):
        columns = np.broadcast_to(cost, (*np.shape(cost)[:-1], len(arms) - 1)).T
        given = dict(enumerate(columns, 1))
    else:
        raise InputError(
            f"cost must be a number, a dict by arm, or have a column for each of {arms[1:]}."
        )
    return np.column_stack([row_costs(given.get(place, 0), count, X) for place in range(len(arms))])


def coefficients(fitted: Fitted) -> pd.Series:
    assert isinstance(fitted.network, EffectNetwork)
    whole, encoder = fitted.network.whole, fitted.schema.covariates
    if not isinstance(whole, Expansion) or not isinstance(whole.basis, Identity):
        raise InputError("Only a model with final='linear' or 'lasso' has coefficients.")
    scaled = fitted.network.scale * whole.coefficients.flatten().numpy()
    slopes = scaled[1:] / encoder.scale
    values = [scaled[0] - slopes @ encoder.center, *slopes]
    return pd.Series(values, ["intercept", *encoder.feature_names], name="coefficient")


@isolated()
@torch.no_grad()
def evaluate(
    network: EffectNetwork | ArmEffects,
    features: np.ndarray | Inputs,
    trainer: Trainer,
    with_stderr: bool = False,
) -> np.ndarray:
    """The network's values, chunk by chunk."""
    network, device = placed(network, trainer)
    compute = network.with_stderr if with_stderr else network
    size = features.chunk_rows if isinstance(features, Inputs) else chunk_rows(device)
    arms = [len(network.arms)] if isinstance(network, ArmEffects) else []
    values = np.empty((1 + with_stderr, len(features), *arms))
    for start in range(0, len(features), size):
        chunk = torch.as_tensor(features[start : start + size]).to(device)
        values[:, start : start + size] = compute(chunk).cpu().numpy()
    return values if with_stderr else values[0]
