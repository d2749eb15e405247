"""Refuse, before any training, learners that cannot serve this study."""

import torch
from torch import nn

from ivdl_torch.design import Design
from ivdl_torch.design.reading import USUAL_FOLDS
from ivdl_torch.errors import InputError
from ivdl_torch.learners.closed_form.kernels import MOST_LOCAL_FEATURES
from ivdl_torch.learners.neural.networks import check_module
from ivdl_torch.learners.scikit import check_model
from ivdl_torch.nn.backbone import as_backbone, built
from ivdl_torch.settings import Settings, has_own_backbone
from ivdl_torch.study.schema import Schema

# On a small study more folds cost nothing, and each member trains on more of the rows.
MORE_FOLDS, SMALL_STUDY, FEW_WITH_VALUE = 10, 1000, 50


def own_learners(settings: Settings) -> dict[str, object]:
    """The settings that hold a model or a module of the user's."""
    named = {f"nuisances.{name}": value for name, value in vars(settings.nuisances).items()}
    return {k: v for k, v in (named | {"final": settings.final}).items() if not isinstance(v, str)}


def pooling_notes(settings: Settings, schema: Schema) -> list[str]:
    """Warnings for the learners that see a category's rare levels as one."""
    own = set(own_learners(settings)) - {"final"} or "mlp" in vars(settings.nuisances).values()
    notes = schema.covariates.pooling_notes() if own or settings.final != "auto" else []
    return notes + (schema.controls.pooling_notes() if own else [])


def check_shareable(settings: Settings) -> None:
    for name, learner in own_learners(settings).items():
        if not isinstance(learner, nn.Module):
            raise InputError(
                f"{name} is a {type(learner).__name__}, which needs all rows in the memory of one "
                "process, so it cannot stream or use several devices. Use a built-in learner."
            )


def check_learners(settings: Settings, design: Design) -> None:
    schema, treatment = design.schema, design.treatment
    width = schema.covariates.width
    design.absorbing.check_settings(settings)
    if has_own_backbone(settings.network):
        with torch.random.fork_rng([]):
            built(as_backbone(settings.network.backbone), width or 1, 1)
    if settings.final == "local_linear" and width > MOST_LOCAL_FEATURES:
        raise InputError(
            f"final is local_linear, which takes at most {MOST_LOCAL_FEATURES} features; the "
            f"covariates make {width}. Move some to controls, or use auto."
        )
    for name, learner in own_learners(settings).items():
        if isinstance(learner, nn.Module):
            check_module(name, learner, width + schema.controls.width * (name != "final"))
            continue
        # Beside other arms, the outcome and the treatment are taken net of those.
        two_valued = {
            "nuisances.propensity": True,
            "nuisances.outcome": design.outcome.is_two_valued and treatment.n_contrasts == 1,
            "nuisances.uptake": treatment.is_two_valued,
        }
        weighted = name not in two_valued or not design.weights.are_equal
        check_model(name, learner, weighted=weighted, binary=two_valued.get(name, False))


def usual_folds(design: Design) -> int:
    schema = design.schema
    is_small = schema.n_rows <= SMALL_STUDY and schema.n_clusters is None
    rarer = design.instrument.rarer_count(schema)
    return MORE_FOLDS if is_small and rarer >= FEW_WITH_VALUE else USUAL_FOLDS
