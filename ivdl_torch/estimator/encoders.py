"""A fit on the user's arrays, through their encoder if they have one."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from ivdl_torch.errors import InputError
from ivdl_torch.estimator import fitting
from ivdl_torch.estimator.new_rows import vectors_of
from ivdl_torch.nn.stacked import Copies
from ivdl_torch.persistence.fitted import Fitted
from ivdl_torch.rows.inputs import Inputs
from ivdl_torch.rows.isolation import isolated
from ivdl_torch.stages.requirements import own_learners
from ivdl_torch.study.roles import Study, gather_study

NOT_TRAINED = ("running", "absorb")


@isolated()
def fit_arrays(
    X: Any, y: Any, roles: Mapping[str, Any], parameters: Mapping[str, Any]
) -> tuple[Fitted, Study]:
    """An encoder with nothing to train runs once, and its vectors are the covariates."""
    roles = {**roles, "missing_outcomes": parameters["missing_outcomes"]}
    if (encoder := parameters.get("encoder")) is None:
        study = gather_study(X, y, **roles)
        return fit_whole(study, parameters), study
    if not isinstance(encoder, nn.Module):
        raise InputError(f"encoder must be a torch module, not {encoder!r}.")
    settings, inputs = fitting.settings_of(parameters), Inputs.of(X, encoder)
    if not any(parameter.requires_grad for parameter in encoder.parameters()):
        if isinstance(settings.final, nn.Module):
            raise InputError("final is a module. Put it at the end of the encoder instead.")
        frozen = Copies([copy.deepcopy(encoder).to("cpu", torch.float32)]).eval()
        study = gather_study(vectors_of(frozen, X, parameters["trainer"]), y, **roles)
        names = [f"vector {place}" for place in range(study.covariates.shape[1])]
        study = replace(study, covariates=study.covariates.set_axis(names, axis="columns"))
        return with_frozen(fit_whole(study, parameters), frozen), study
    is_general = settings.instrument_type == "general" or settings.treatment_type == "arms"
    is_general |= any(roles.get(key) is not None and np.size(roles[key]) for key in NOT_TRAINED)
    if is_general or settings.final != "auto" or own_learners(settings):
        raise InputError(
            "An encoder is trained only with a binary instrument, a binary treatment or a dose, "
            "the default learners and no fixed effects. Freeze it with requires_grad_(False) to "
            "use it with any."
        )
    study = gather_study(np.empty((len(inputs), 0)), y, **roles)
    if study.event is not None or study.observed is not None:
        raise InputError("An encoder is trained only on complete outcomes. Freeze it for these.")
    inputs = replace(inputs, places=study.places)
    return fit_whole(study, parameters, inputs), study


def fit_whole(study: Study, parameters: Mapping[str, Any], inputs: Inputs | None = None) -> Fitted:
    return fitting.fit(lambda: [study], parameters, inputs=inputs)


def with_frozen(fitted: Fitted, frozen: Copies | None) -> Fitted:
    return replace(
        fitted, frozen=frozen, arms=tuple(replace(a, frozen=frozen) for a in fitted.arms)
    )
