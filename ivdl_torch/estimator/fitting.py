"""From a study to a `Fitted`: start the processes, load the rows, run the stages, summarise."""

import secrets
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from ivdl_torch.checks.ranges import compare_ranges, range_record
from ivdl_torch.checks.review import summarise, summarise_arms
from ivdl_torch.design import Design, resolve
from ivdl_torch.design.reading import read_study
from ivdl_torch.errors import InputError
from ivdl_torch.estimator.new_rows import evaluate
from ivdl_torch.fit import Prepared, fit_effect, prepare_contrasts, with_response
from ivdl_torch.inference.comparison import comparison
from ivdl_torch.inference.moments import Moments
from ivdl_torch.inference.scored import Scored
from ivdl_torch.inference.sensitivity import sensitivity_of
from ivdl_torch.inference.totals import Totals
from ivdl_torch.learners.growing import starved_stages
from ivdl_torch.learners.neural.logs import log_settings, with_one_logger
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.nn.effect import ArmEffects, EffectNetwork
from ivdl_torch.persistence.fitted import Fitted
from ivdl_torch.persistence.kept import Kept
from ivdl_torch.persistence.parameters import plain
from ivdl_torch.persistence.workspace import Workspace
from ivdl_torch.policy.trees import Halves
from ivdl_torch.rows import Rows
from ivdl_torch.rows.columns import Finished
from ivdl_torch.rows.devices import one_device, start_process
from ivdl_torch.rows.inputs import Inputs
from ivdl_torch.rows.isolation import isolated
from ivdl_torch.rows.messages import gather
from ivdl_torch.runner import Runner, Shared
from ivdl_torch.settings import Settings
from ivdl_torch.stages import requirements
from ivdl_torch.stages.effects import LastStage, fit_final
from ivdl_torch.stages.encoding import train_encoder
from ivdl_torch.stages.linear import linear_sums
from ivdl_torch.stages.loading import Loaded, kept_rows, load
from ivdl_torch.stages.nuisances import bias_status
from ivdl_torch.stages.scores import append_effect_score, floored_rows, score_frame, score_table
from ivdl_torch.study.roles import Pieces
from ivdl_torch.study.shares import Readers

# Enough to choose a shallow tree. With few clusters it takes more, to hold this many of them.
CHOOSING_ROWS, CHOOSING_CLUSTERS = 125_000, 100


@isolated()
def fit(
    pieces: Pieces,
    parameters: Mapping[str, Any],
    folder: Path | None = None,
    stream: bool = False,
    inputs: Inputs | None = None,
    first_only: bool = False,
    readers: Readers | None = None,
) -> Fitted:
    """Finished stages are kept in ``folder``, if given, and skipped the next time.

    With ``inputs``, the encoder among the parameters is trained on them. With ``first_only``, the
    other processes get a model without rows. A script needs them in each, since all of them run on.
    With ``readers``, the pieces are this process's share of the study.
    """
    with ExitStack() as stack:
        begun = begin(pieces, Job.of(parameters, folder, stream), stack, inputs, readers)
        return conclude(begun, first_only)


@dataclass(frozen=True)
class Job:
    """How and where a fit runs. ``is_shared`` says that no process holds all the rows."""

    parameters: Mapping[str, Any]
    settings: Settings
    training: Training
    workspace: Workspace
    stream: bool
    is_shared: bool

    @classmethod
    def of(cls, parameters: Mapping[str, Any], folder: Path | None, stream: bool) -> Self:
        settings, process = settings_of(parameters), start_process(parameters["trainer"])
        if is_shared := stream or process.ranks > 1:
            requirements.check_shareable(settings)
        seed = secrets.randbits(32) if settings.random_state is None else int(settings.random_state)
        seed, trainer = gather(seed, process.ranks)[0], with_one_logger(parameters["trainer"])
        training = Training(settings.network, trainer, seed, parameters["verbose"], settings.effort)
        return cls(parameters, settings, training, Workspace(folder, process), stream, is_shared)

    def for_outcome(self, place: int) -> Self:
        """With a history and stored stages of its own, and the same seed."""
        training = replace(self.training, history={}, log_prefix=f"outcome {place + 1}, ")
        workspace = replace(self.workspace, suffix=f"-outcome-{place}" * bool(place))
        return replace(self, training=training, workspace=workspace)


@dataclass(frozen=True)
class Begun:
    """A loaded study, whose ``contrasts`` are fitted up to the last stage as they are read."""

    job: Job
    loaded: Loaded
    design: Design
    index: pd.Index | None
    linears: list[tuple[Moments, int]]
    rows: Rows
    contrasts: Iterator[Prepared]


def begin(
    pieces: Pieces,
    job: Job,
    stack: ExitStack,
    inputs: Inputs | None = None,
    readers: Readers | None = None,
    shared: Shared | None = None,
) -> Begun:
    """Streamed rows stay on disk until the ``stack`` closes."""
    settings, training, workspace = job.settings, job.training, job.workspace
    pieces, tally, schema = read_study(pieces, settings, readers, may_absorb=inputs is None)
    design, seed = resolve(schema), training.seed
    requirements.check_learners(settings, design)
    log_settings(training.trainer, plain(settings) | {"random_state": seed})
    folds = settings.folds or requirements.usual_folds(design)
    scratch = stack.enter_context(workspace.scratch()) if job.stream else None
    loaded = replace(
        load(pieces, design, tally, workspace.process, folds, seed, scratch), inputs=inputs
    )
    workspace.claim(settings, training.trainer, schema, loaded.digest, seed)
    if shared and not job.stream:
        shared.keep_features_once(loaded.rows)
    runner = Runner(settings, training, workspace.stage, shared=shared)
    rows = design.outcome.transform(loaded.rows, design, runner)
    rows, schema = design.absorbing.prepared(rows, schema)
    design = resolve(schema)
    linears = linear_sums(rows, design)
    if inputs is not None:
        rows, runner = train_encoder(rows, design, job.parameters["encoder"], inputs, runner)
    return Begun(
        job, loaded, design, tally.index, linears, rows, prepare_contrasts(rows, design, runner)
    )


def conclude(begun: Begun, first_only: bool) -> Fitted:
    """Fit each contrast's last stage, and summarise."""
    job, loaded, parameters = begun.job, begun.loaded, begun.job.parameters
    parts, networks, joint = [], [], begun.rows.extended()
    for prepared, linear in zip(begun.contrasts, begun.linears, strict=True):
        (_, design, runner, splits), (finished, last) = prepared, fit_effect(prepared)
        sample = kept_rows(finished, loaded, first_only)
        by_block = (Totals.of(score_frame(block, design)) for block in finished)
        shared = finished.summed(by_block) if job.is_shared else None
        floored = floored_rows(finished, design.schema.n_given)
        if sample is not None:
            table, seed = score_table(sample, design), job.training.seed
            scored = Scored(
                table, loaded.covariates, design.schema, begun.index, loaded.instruments
            )
            kept = Kept(scored, sample, splits, linear, floored, seed, inputs=loaded.inputs)
            parts.append(
                finish(parameters, kept, shared or Totals.of(table), runner.training, last)
            )
        networks.append(last.network)
        if design.treatment.is_labelled:
            append_effect_score(joint, finished, design)
    fitted = parts[0] if parts else None
    if design.treatment.is_labelled:
        scores = joint_moments(joint, finished, design)
        fitted = joined(parts, scores, job.training.history) if parts else None
    if fitted and not first_only:
        return fitted
    # Each process has the network already, and a user's own may not pickle.
    network = ArmEffects(networks).eval() if design.treatment.is_labelled else networks[0]
    results: Any = fitted and (fitted.schema, fitted.totals, fitted.summary, fitted.history)
    schema, *rest = gather(results, job.workspace.process.ranks)[0]
    return fitted or replace(Fitted(dict(parameters), schema, network, *rest), curve=last.curve)


def joint_moments(joint: Rows, last: Rows[Finished], design: Design) -> Moments:
    """Of every contrast's Γ. They all have the weights and clusters of the ``last`` one."""
    by_block = (
        Moments.of(score_frame(block, design), *scores["effect_scores"].T.cpu())
        for block, scores in zip(last, joint, strict=True)
    )
    return last.summed(by_block)


@isolated()
def refit(fitted: Fitted, parameters: Mapping[str, Any]) -> Fitted:
    """The last stage again, in this process alone, on the nuisance values of ``fitted``."""
    if fitted.arms:
        arms = [refit(arm, parameters) for arm in fitted.arms]
        joint = Moments.of(arms[0].scored.scores, *(a.scored.scores["effect_score"] for a in arms))
        return joined(arms, joint, {k: v for k, v in fitted.history.items() if "effect" not in k})
    kept, design, settings = fitted.kept, resolve(fitted.schema), settings_of(parameters)
    assert kept is not None
    requirements.check_learners(settings, design)
    training = alone(kept, parameters)
    training.history.update({k: v for k, v in fitted.history.items() if "effect" not in k})
    rows = kept.rows.to(start_process(training.trainer).device)
    rows, last = fit_final(rows, design, settings, training)
    last = with_response(rows, last, design, Runner(settings, training))
    rows = rows.to(kept.rows.device)
    scored = replace(kept.scored, scores=score_table(rows, design))
    kept = replace(kept, scored=scored, rows=rows, halves=[])
    return finish(parameters, kept, Totals.of(scored.scores), training, last)


def finish(
    parameters: Mapping[str, Any], kept: Kept, totals: Totals, training: Training, last: LastStage
) -> Fitted:
    settings, schema, splits = settings_of(parameters), kept.scored.schema, kept.splits
    design = resolve(schema)
    method = settings.method + f" ({settings.residual})" * (settings.method == "rdl2")
    final = settings.final if isinstance(settings.final, str) else type(settings.final).__name__
    choices: dict[str, Any] = {"method": method, "weighting": settings.weighting, "final": final}
    plain_heads = [name for name, route in vars(settings.nuisances).items() if route == "mlp"]
    choices |= {"plain nuisances": ", ".join(plain_heads)} if plain_heads else {}
    if (backbone := plain(settings.network.backbone)) is not None:
        choices["backbone"] = backbone["class_path"] if isinstance(backbone, dict) else backbone
    choices |= ({"repeats": splits.count} if splits.count > 1 else {}) | last.choices
    totals = totals.with_spread(splits.covariance)
    totals = replace(totals, instrument_gap=design.instrument.gap(kept.scored))
    notes = requirements.pooling_notes(settings, schema)
    compared = comparison(*kept.linear, schema.n_counted, totals, design.undefined)
    # The rows in a pickle of an earlier release were never corrected.
    status = bias_status(design, settings) if "bias" in kept.rows.first else "unmeasured"
    entries = {"choices": choices, "better": settings.better, "comparison": compared}
    entries["starved"] = starved_stages(training.history)
    entries |= design.describe(kept.scored) | ({"response": last.findings} if last.findings else {})
    if design.instrument.columns and not design.refusal("overidentification_test"):
        entries["overidentification"] = range_record(compare_ranges(kept.scored))
    if not design.refusal("sensitivity"):
        entries["sensitivity"] = sensitivity_of(kept.scored, totals.late()).to_dict()
    findings = splits.leftover, notes, status, design.undefined
    summary = summarise(totals, kept.scored, entries, *findings)
    parameters = {**parameters, **vars(settings), "trainer": dict(parameters["trainer"] or {})}
    return Fitted(
        parameters,
        schema,
        last.network,
        totals,
        summary,
        training.history,
        kept=kept,
        curve=last.curve,
    )


def joined(arms: list[Fitted], scores: Moments, history: dict[str, Any]) -> Fitted:
    """The fit of several arms, from that of each and the joint moments of their Γ."""
    spread = np.diag([arm.kept.splits.covariance[2, 2] for arm in arms if arm.kept])
    allowances = [arm.totals.moments.allowance(np.eye(3)[2]) for arm in arms]
    scores = replace(scores.widened(spread), allowances=np.diag(allowances) * scores.sums[0])
    totals = Totals(scores, arms[0].totals.counts)
    schema, network = arms[0].schema, ArmEffects(arm.network for arm in arms).eval()
    summary = summarise_arms([arm.summary for arm in arms], totals.moments, schema)
    for label, arm in zip(schema.arms[1:], arms, strict=True):
        history = history | {f"{stage}, arm {label}": own for stage, own in arm.history.items()}
    return Fitted(arms[0].parameters, schema, network, totals, summary, history, arms=tuple(arms))


def honest_halves(fitted: Fitted, trainer: Mapping[str, Any] | None) -> Halves:
    """Half of the clusters, or fewer of a large study, and the last stage fitted on them alone."""
    scored, encoder, kept = fitted.scored, fitted.schema.covariates, fitted.kept
    assert kept is not None
    if not kept.halves:
        chose, network = fit_half(kept, fitted.parameters | {"trainer": trainer, "verbose": 0})
        numbered = network.reads_levels
        features = encoder.transform(scored.covariates, warn=False, numbered_levels=numbered)
        kept.halves.extend([chose, evaluate(network, features, trainer)])
    features = encoder.transform(scored.covariates[encoder.columns], warn=False)
    return Halves(scored.scores, features, encoder, *kept.halves)


@isolated()
def fit_half(kept: Kept, parameters: Mapping[str, Any]) -> tuple[np.ndarray, EffectNetwork]:
    scores, schema, least = kept.scored.scores, kept.scored.schema, 2 * kept.rows.folds
    together = schema.learners_cluster or "cluster"
    distinct, unit = np.unique(scores.get(together, scores.index), return_inverse=True)
    if len(distinct) < least:
        raise InputError(f"An honest tree needs {least} clusters; there are {len(distinct)}.")
    every = max(2, min(len(unit) // CHOOSING_ROWS, len(distinct) // CHOOSING_CLUSTERS))
    chose = (np.random.default_rng(kept.seed).permutation(len(distinct)) % every == 0)[unit]
    marked = torch.zeros(schema.n_rows, dtype=torch.bool)
    marked[scores.index[chose].to_numpy(copy=True)] = True
    half, training = kept.rows.select(lambda b: marked[b["position"]]), alone(kept, parameters)
    half = half.to(start_process(training.trainer).device)
    design = resolve(schema)
    design.deal_folds(half, training.seed)
    return chose, fit_final(half, design, settings_of(parameters), training)[1].network


def settings_of(parameters: Mapping[str, Any]) -> Settings:
    return Settings(**setting_values(parameters))


def setting_values(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """A model of an earlier release lacks the later settings."""
    names = {entry.name for entry in fields(Settings)}
    return {name: value for name, value in parameters.items() if name in names}


def alone(kept: Kept, parameters: Mapping[str, Any]) -> Training:
    """For a last stage that is fitted on one device, after the rest."""
    settings, trainer = settings_of(parameters), one_device(parameters["trainer"])
    training = Training(
        settings.network, trainer, kept.seed, parameters["verbose"], settings.effort
    )
    return replace(training, tangled=kept.splits.tangled).at("effect")
