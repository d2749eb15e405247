"""The whole fit, as a short script of its stages."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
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
from ivdl_torch.environment import same_environment
from ivdl_torch.inference import Totals
from ivdl_torch.learners.devices import start_process
from ivdl_torch.learners.trainer import Training
from ivdl_torch.nn.effect import EffectNetwork
from ivdl_torch.persistence.workspace import Workspace
from ivdl_torch.settings import Settings
from ivdl_torch.stages import effects, nuisances, scores
from ivdl_torch.stages.checks import check_learners, check_shareable
from ivdl_torch.stages.loading import load


@dataclass(frozen=True)
class Result:
    """All that a fit leaves. ``rows``, ``scores`` and ``covariates`` are a sample if streamed."""

    schema: Schema
    network: EffectNetwork
    choices: dict[str, Any]
    history: dict[str, list[dict[str, float]]]
    totals: Totals
    rows: Rows
    scores: pd.DataFrame
    covariates: pd.DataFrame
    floored: np.ndarray
    seed: int


@contextmanager
def as_guest() -> Iterator[None]:
    """Train whatever the caller's gradient mode, and leave that and the environment as found."""
    with same_environment(), torch.inference_mode(False), torch.enable_grad():
        yield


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
    schema = learn_schema(pieces, treated_value=settings.treated_value, folds=settings.folds)
    check_learners(settings, schema)
    training = replace(training, seed=gather(training.seed, process.ranks)[0])
    workspace = Workspace(folder, process, training.history)
    with ExitStack() as stack:
        scratch = stack.enter_context(workspace.scratch()) if stream else None
        where = {"folder": scratch, "digest": folder is not None}
        loaded = load(pieces, schema, process, folds=settings.folds, seed=training.seed, **where)
        rows, run = loaded.rows, partial(workspace.stage, loaded.rows)
        workspace.claim(settings, training.trainer, schema, loaded.digest, training.seed)

        for repeat in range(settings.repeats):
            stage = training.at(f"nuisance {repeat + 1}" if repeat else "nuisance")
            step = partial(nuisances.cross_fit, rows, settings.nuisances, stage, repeat)
            run(stage.stage, ("fold", *nuisances.VALUES), step)
        step = partial(nuisances.derive, rows, settings, training)
        run("compliance", nuisances.DERIVED, step)
        step = partial(effects.fit_preliminary, rows, settings, schema, training.at("preliminary"))
        run("preliminary", ["preliminary"], step)
        step = partial(effects.fit_final, rows, settings, schema, training.at("effect"))
        network, choices = run("effect", effects.FINAL_COLUMNS, step)

        kept, floored = loaded.kept(), scores.floored_rows(rows)
        table = scores.score_table(kept, schema)
        totals = scores.totals(rows, schema) if stream else Totals.of(table)
    parts = (training.history, totals, kept, table, loaded.covariates, floored, training.seed)
    return Result(schema, network, choices, *parts)


@as_guest()
def refit(result: Result, settings: Settings, training: Training) -> Result:
    """The last stage again, in this process alone, on the nuisance values of ``result``."""
    check_learners(settings, result.schema)
    history = {stage: losses for stage, losses in result.history.items() if stage != "effect"}
    training = replace(training, seed=result.seed, history=history)
    rows = result.rows.to(start_process(training.trainer).device)
    network, choices = effects.fit_final(rows, settings, result.schema, training.at("effect"))
    rows = rows.to(result.rows.device)
    table = scores.score_table(rows, result.schema)
    changed = {"network": network, "choices": choices, "history": history, "rows": rows}
    return replace(result, scores=table, totals=Totals.of(table), **changed)


@as_guest()
def honest_split(
    result: Result, settings: Settings, training: Training
) -> tuple[np.ndarray, EffectNetwork]:
    """A random half of the clusters, and the last stage fitted on that half alone."""
    units = result.scores.get("cluster", result.scores.index).to_numpy()
    distinct, unit = np.unique(units, return_inverse=True)
    chose = (np.random.default_rng(result.seed).permutation(len(distinct)) % 2 == 0)[unit]
    marked = torch.zeros(result.schema.n_rows, dtype=torch.bool)
    marked[result.scores.index[chose].to_numpy(copy=True)] = True
    half = result.rows.select(lambda block: marked[block["position"]])
    half = half.to(start_process(training.trainer).device)
    training = replace(training, seed=result.seed).at("effect")
    assign_folds(half, training.seed)
    return chose, effects.fit_final(half, settings, result.schema, training)[0]
