"""The whole fit, as a short script of its stages."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ivdl_torch.data.folds import assign_folds
from ivdl_torch.data.rows import Rows, gather
from ivdl_torch.data.schema import Schema, learn_schema
from ivdl_torch.data.study import Pieces
from ivdl_torch.errors import InputError
from ivdl_torch.inference import Totals
from ivdl_torch.learners.devices import start_process
from ivdl_torch.learners.guest import as_guest
from ivdl_torch.learners.trainer import Training
from ivdl_torch.nn.effect import EffectNetwork
from ivdl_torch.persistence.workspace import Workspace
from ivdl_torch.settings import Settings
from ivdl_torch.stages import compliance, effects, nuisances, scores
from ivdl_torch.stages.checks import check_learners, check_shareable
from ivdl_torch.stages.loading import load
from ivdl_torch.stages.splits import Splits, average_splits

# Enough to choose a shallow tree.
CHOOSING_ROWS = 125_000


@dataclass(frozen=True)
class Result:
    """All that a fit leaves. ``rows``, ``scores`` and ``covariates`` are a sample if streamed."""

    schema: Schema
    network: EffectNetwork
    choices: dict[str, Any]
    history: dict[str, list[dict[str, float]]]
    totals: Totals
    splits: Splits
    rows: Rows
    scores: pd.DataFrame
    covariates: pd.DataFrame
    floored: np.ndarray
    seed: int


@as_guest()
def fit(
    pieces: Pieces,
    settings: Settings,
    training: Training,
    folder: Path | None = None,
    stream: bool = False,
) -> Result:
    """Finished stages are kept in ``folder``, if given, and skipped the next time."""
    process = start_process(training.trainer)
    if stream or process.ranks > 1:
        check_shareable(settings)
    schema = learn_schema(pieces, treated_value=settings.treated_value, folds=settings.folds or 5)
    check_learners(settings, schema)
    folds = settings.folds or usual_folds(schema)
    training = replace(training, seed=gather(training.seed, process.ranks)[0])
    workspace = Workspace(folder, process, training.history)
    with ExitStack() as stack:
        scratch = stack.enter_context(workspace.scratch()) if stream else None
        loaded = load(pieces, schema, process, folds, training.seed, scratch, bool(folder))
        workspace.claim(settings, training.trainer, schema, loaded.digest, training.seed)
        rows = loaded.rows
        network, choices, splits = run_stages(rows, settings, schema, training, workspace)
        kept = loaded.kept()
        table = scores.score_table(kept, schema)
        totals = scores.totals(rows, schema) if stream else Totals.of(table)
        return Result(
            schema=schema,
            network=network,
            choices=choices,
            history=training.history,
            totals=totals.with_spread(splits.covariance),
            splits=splits,
            rows=kept,
            scores=table,
            covariates=loaded.covariates,
            floored=scores.floored_rows(rows),
            seed=training.seed,
        )


def usual_folds(schema: Schema) -> int:
    """On a small study more folds cost nothing, and each member trains on more of the rows."""
    is_small = schema.n_rows <= 1000 and schema.n_clusters is None
    return 10 if is_small and min(map(sum, schema.counts)) >= 50 else 5


def run_stages(
    rows: Rows, settings: Settings, schema: Schema, training: Training, workspace: Workspace
) -> tuple[EffectNetwork, dict[str, Any], Splits]:
    def run(name: str, columns: Sequence[str], step: Callable[..., Any]) -> Any:
        given = partial(step, rows, settings, training.at(name))
        return workspace.stage(rows, name, columns, given)

    def split(name: str) -> dict[str, Any]:
        return run(name, ("fold", *nuisances.VALUES), partial(nuisances.cross_fit, schema=schema))

    splits = average_splits(rows, settings, split, schema.outcome_scale)
    training = replace(training, tangled=splits.tangled)
    run("compliance", compliance.DERIVED, compliance.derive)
    run("preliminary", ["preliminary"], partial(effects.fit_preliminary, schema=schema))
    final = partial(effects.fit_final, schema=schema)
    network, choices = run("effect", effects.FINAL_COLUMNS, final)
    return network, choices, splits


@as_guest()
def refit(result: Result, settings: Settings, training: Training) -> Result:
    """The last stage again, in this process alone, on the nuisance values of ``result``."""
    check_learners(settings, result.schema)
    history = {stage: losses for stage, losses in result.history.items() if "effect" not in stage}
    training = replace(training, seed=result.seed, history=history, tangled=result.splits.tangled)
    rows = result.rows.to(start_process(training.trainer).device)
    network, choices = effects.fit_final(rows, settings, training.at("effect"), result.schema)
    rows = rows.to(result.rows.device)
    table = scores.score_table(rows, result.schema)
    return replace(
        result,
        network=network,
        choices=choices,
        history=history,
        rows=rows,
        scores=table,
        totals=Totals.of(table).with_spread(result.splits.covariance),
    )


@as_guest()
def honest_split(
    result: Result, settings: Settings, training: Training
) -> tuple[np.ndarray, EffectNetwork]:
    """Half of the clusters, or fewer of a large study, and the last stage fitted on them alone."""
    units = result.scores.get("cluster", result.scores.index).to_numpy()
    distinct, unit = np.unique(units, return_inverse=True)
    if len(distinct) < 2 * result.rows.folds:
        raise InputError(
            f"An honest tree needs {2 * result.rows.folds} clusters; there are {len(distinct)}."
        )
    every = max(2, min(len(units) // CHOOSING_ROWS, len(distinct) // 100))
    chose = (np.random.default_rng(result.seed).permutation(len(distinct)) % every == 0)[unit]
    marked = torch.zeros(result.schema.n_rows, dtype=torch.bool)
    marked[result.scores.index[chose].to_numpy(copy=True)] = True
    half = result.rows.select(lambda block: marked[block["position"]])
    half = half.to(start_process(training.trainer).device)
    training = replace(training, seed=result.seed, tangled=result.splits.tangled).at("effect")
    assign_folds(half, training.seed)
    return chose, effects.fit_final(half, settings, training, result.schema)[0]
