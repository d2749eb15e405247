"""Refuse, before any training, learners that cannot serve this study."""

from torch import nn

from ivdl_torch.data.schema import Schema
from ivdl_torch.errors import InputError
from ivdl_torch.learners.kernels import MOST_LOCAL_FEATURES
from ivdl_torch.learners.networks import check_module
from ivdl_torch.learners.scikit import check_model
from ivdl_torch.settings import Settings

UNWEIGHTED = ("nuisances.propensity", "nuisances.outcome", "nuisances.uptake")


def own_learners(settings: Settings) -> dict[str, object]:
    """The settings that hold a model or a module of the user's."""
    named = {f"nuisances.{name}": value for name, value in vars(settings.nuisances).items()}
    return {k: v for k, v in (named | {"final": settings.final}).items() if not isinstance(v, str)}


def pooling_notes(settings: Settings, schema: Schema) -> list[str]:
    """Warnings for the learners that see a category's rare levels as one."""
    own = set(own_learners(settings)) - {"final"}
    notes = schema.covariates.pooling_notes() if own or settings.final != "auto" else []
    return notes + (schema.controls.pooling_notes() if own else [])


def check_shareable(settings: Settings) -> None:
    for name, learner in own_learners(settings).items():
        if not isinstance(learner, nn.Module):
            raise InputError(
                f"{name} is a {type(learner).__name__}, which needs all rows in the memory of one "
                "process, so it cannot stream or use several devices. Use a built-in learner."
            )


def check_learners(settings: Settings, schema: Schema) -> None:
    width = schema.covariates.width
    if settings.final == "local_linear" and width > MOST_LOCAL_FEATURES:
        raise InputError(
            f"final is local_linear, which takes at most {MOST_LOCAL_FEATURES} features; the "
            f"covariates make {width}. Move some to controls, or use auto."
        )
    for name, learner in own_learners(settings).items():
        if isinstance(learner, nn.Module):
            check_module(name, learner, width + schema.controls.width * (name != "final"))
            continue
        two_valued = name != "nuisances.outcome" or schema.outcome_gap is not None
        weighted = name not in UNWEIGHTED or "weight" in schema.names
        check_model(name, learner, weighted=weighted, binary=name in UNWEIGHTED and two_valued)
