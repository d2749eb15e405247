"""Refuse, before any training, folds and learners that cannot serve this study."""

from torch import nn

from ivdl_torch.errors import InputError
from ivdl_torch.learners.closed_form.kernels import MOST_LOCAL_FEATURES
from ivdl_torch.learners.neural.networks import check_module
from ivdl_torch.learners.scikit import check_model
from ivdl_torch.rows.folds import ONE_WAY_FOLDS
from ivdl_torch.settings import Settings
from ivdl_torch.study.inputs import count_rows
from ivdl_torch.study.schema import Schema
from ivdl_torch.study.tally import StudyTally

USUAL_FOLDS, LEAST_ARM_ROWS = 5, 5  # More folds train each member on more rows, and cost time.
# On a small study more folds cost nothing, and each member trains on more of the rows.
MORE_FOLDS, SMALL_STUDY, SMALL_ARM = 10, 1000, 50
WEIGHING = {"weight", "frequency", "stratum"}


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
        # Beside other arms, the outcome and the treatment are taken net of those.
        two_valued = {
            "nuisances.propensity": True,
            "nuisances.outcome": schema.outcome_gap is not None and schema.n_effects == 1,
            "nuisances.uptake": not schema.dose and schema.n_effects == 1,
        }
        weighted = bool(name not in two_valued or WEIGHING & {*schema.names} or schema.instruments)
        check_model(name, learner, weighted=weighted, binary=two_valued.get(name, False))


def usual_folds(schema: Schema) -> int:
    is_small = schema.n_rows <= SMALL_STUDY and schema.n_clusters is None
    rarer = schema.n_rows / 2 if schema.instruments else min(map(sum, schema.counts))
    return MORE_FOLDS if is_small and rarer >= SMALL_ARM else USUAL_FOLDS


def check_folds(tally: StudyTally, folds: int) -> None:
    """Every fold needs both of the instrument's values."""
    subjects, table = tally.subjects, tally.table
    if tally.general and (tally.n_clusters or ONE_WAY_FOLDS) < ONE_WAY_FOLDS:
        raise InputError(
            f"{subjects['cluster']} has too few clusters, {tally.n_clusters}: a general instrument "
            f"needs {ONE_WAY_FOLDS}. Cluster at a finer level."
        )
    if tally.n_clusters is not None and tally.n_clusters < folds:
        raise InputError(
            f"{subjects['cluster']} has too few clusters, {tally.n_clusters}, for {folds} folds. "
            "Cluster at a finer level, or lower folds."
        )
    least = max(folds, LEAST_ARM_ROWS)
    for place, arm in enumerate(tally.instrument.quoted):
        if (count := int(tally.weighted_rows[place])) < least:
            weighted = " of positive weight" if "weight" in subjects else ""
            raise InputError(
                f"{subjects['instrument']} is {arm} in only {count_rows(count)}{weighted}; with "
                f"{folds} folds each of its values needs {least}. {table}"
            )
        if "cluster" in subjects and (count := len(tally.clusters[place])) < folds:
            raise InputError(
                f"{subjects['instrument']} is {arm} in too few clusters, {count}, for {folds} "
                f"folds. Cluster at a finer level, or lower folds. {table}"
            )
