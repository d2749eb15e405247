"""A fit on the user's arrays, through their encoder if they have one."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from ivdl_torch.errors import InputError
from ivdl_torch.estimator import fitting
from ivdl_torch.estimator.new_rows import vectors_of
from ivdl_torch.estimator.outcomes import fit_outcomes
from ivdl_torch.nn.stacked import Copies
from ivdl_torch.persistence.fitted import Fitted
from ivdl_torch.rows.inputs import Inputs
from ivdl_torch.rows.isolation import isolated
from ivdl_torch.stages.requirements import own_learners
from ivdl_torch.study.outcomes import outcome_columns
from ivdl_torch.study.roles import Study, gather_study
from ivdl_torch.study.schema import OUTCOME_LEVELS

NOT_TRAINED = ("running", "absorb")


@isolated()
def fit_arrays(
    X: Any, y: Any, roles: Mapping[str, Any], parameters: Mapping[str, Any]
) -> tuple[Fitted, Study]:
    """An encoder with nothing to train runs once, and its vectors are the covariates."""
    roles = {**roles, "missing_outcomes": parameters["missing_outcomes"]}
    outcomes = outcome_columns(y)
    if (encoder := parameters.get("encoder")) is None:
        return fit_studies([gather_study(X, each, **roles) for each in outcomes], parameters)
    if not isinstance(encoder, nn.Module):
        raise InputError(f"encoder must be a torch module, not {encoder!r}.")
    settings, inputs = fitting.settings_of(parameters), Inputs.of(X, encoder)
    if not any(parameter.requires_grad for parameter in encoder.parameters()):
        if isinstance(settings.final, nn.Module):
            raise InputError("final is a module. Put it at the end of the encoder instead.")
        frozen = Copies([copy.deepcopy(encoder).to("cpu", torch.float32)]).eval()
        vectors = vectors_of(frozen, X, parameters["trainer"])
        names = [f"vector {place}" for place in range(vectors.shape[1])]
        studies = [gather_study(vectors, each, **roles) for each in outcomes]
        studies = [replace(s, covariates=s.covariates.set_axis(names, axis=1)) for s in studies]
        fitted, study = fit_studies(studies, parameters)
        return with_frozen(fitted, frozen), study
    is_general = settings.instrument_type == "general" or settings.treatment_type == "arms"
    is_general |= any(roles.get(key) is not None and np.size(roles[key]) for key in NOT_TRAINED)
    if is_general or settings.final != "auto" or own_learners(settings):
        raise InputError(
            "An encoder is trained only with a binary instrument, a binary treatment or a dose, "
            "the default learners and no fixed effects. Freeze it with requires_grad_(False) to "
            "use it with any."
        )
    study = gather_study(np.empty((len(inputs), 0)), outcomes[0], **roles)
    if study.event is not None or study.observed is not None or outcomes[1:]:
        raise InputError(
            "An encoder is trained only on one complete outcome. Freeze it for others."
        )
    inputs = replace(inputs, places=study.places)
    return fitting.fit(lambda: [study], parameters, inputs=inputs), study


def fit_studies(studies: list[Study], parameters: Mapping[str, Any]) -> tuple[Fitted, Study]:
    """One study for each outcome. The first is given back."""
    if len(studies) == 1:
        return fitting.fit(lambda: studies, parameters), studies[0]
    if own := {*studies[0].known} & {*OUTCOME_LEVELS, "preliminary"}:
        raise InputError(f"nuisance_values has {min(own)}, which is of one outcome, not several.")
    lined_up = (replace(study, origin=pd.Series(study.places)) for study in studies)
    return fit_outcomes([partial(list, [study]) for study in lined_up], parameters), studies[0]


def with_frozen(fitted: Fitted, frozen: Copies | None) -> Fitted:
    arms, outcomes = (
        tuple(with_frozen(each, frozen) for each in own) for own in (fitted.arms, fitted.outcomes)
    )
    return replace(fitted, frozen=frozen, arms=arms, outcomes=outcomes)
