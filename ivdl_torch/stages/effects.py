"""The two regressions of a pseudo-outcome: the preliminary effect and the final one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ivdl_torch import functional
from ivdl_torch.design import Design
from ivdl_torch.design.late import stored_average
from ivdl_torch.design.recentred import Recentred, midpoints, nuisance_residuals
from ivdl_torch.design.weights import LOSS, POPULATION
from ivdl_torch.inference.curves import AverageCurve
from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.fit import Fit, store_out_of_fold
from ivdl_torch.learners.neural.encoders import by_position, fit_effect
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.neural.trunk import fit_trunk
from ivdl_torch.learners.regression import regress, seen_by
from ivdl_torch.learners.shrinking import shrink
from ivdl_torch.learners.sums import design_effect
from ivdl_torch.nn.effect import EffectNetwork
from ivdl_torch.rows import Column, Columns, Rows, read
from ivdl_torch.rows.columns import CrossFitted, Derived, Finished, Preliminary
from ivdl_torch.runner import Runner
from ivdl_torch.settings import Settings
from ivdl_torch.stages.adding_up import level_allowance, match_ate
from ivdl_torch.stages.compliance import enough_of
from ivdl_torch.stages.noise import weigh_by_noise
from ivdl_torch.study.schema import Schema

# The part of its floor that δ counts for at least. More gives a say to rows that it misses.
LEAST_SAY = 10
# Rows on which the members' usual spread is measured. More would only take longer.
SPREAD_ROWS = 2048


class LastStage(NamedTuple):
    choices: dict[str, Any]
    network: EffectNetwork
    curve: AverageCurve | None = None  # For a dose.
    findings: dict[str, Any] | None = None  # The summary's entry about that.


def fit_preliminary(
    given: Rows[Derived], design: Design, settings: Settings, training: Training
) -> Rows[Preliminary]:
    """Add the preliminary CATE Δ̃, which may vary with the controls and the strata too."""
    rows, schema = given.extended().gaining(Preliminary), design.schema
    if "preliminary" in schema.known:
        return rows
    constant = constant_effect(rows)
    rows.store(lambda block: {"preliminary": torch.full_like(block["outcome"], constant)})
    design.absorbing.alternate(rows, partial(store_preliminary, rows, design, settings, training))
    return rows


def store_preliminary(
    rows: Rows[Preliminary], design: Design, settings: Settings, training: Training
) -> None:
    """Replace Δ̃ by a fit of the pseudo-outcome that it gives."""
    learner = settings.nuisances.preliminary
    if learner == "plug_in":
        rows.store(lambda b: {"preliminary": (b["outcome_1"] - b["outcome_0"]) / b["compliance"]})
        return
    plain = replace(settings, method="rdl2", residual="h3")
    regression = seen_by(learner, pseudo_regression(rows, plain, row_precision))
    strength = stored_average(rows).strength
    if learner == "auto":
        regression = design.instrument.with_strata(regression, design)
        fit = fit_auto(enough_of(regression, strength))
    else:
        fit = regress(learner, regression, training)
    store_out_of_fold(regression, "preliminary", fit.members, effect_bounds(design.schema))
    if learner == "auto":
        shrink(regression, "preliminary", strength)


def constant_effect(rows: Rows[Derived]) -> float:
    """A first guess at the effect, which goes to zero where the instrument is weak."""

    def covariance(observed: Column, place: int) -> float:
        def product(block: Derived) -> Tensor:
            error = read(block, observed).float() - midpoints(block)[place]
            return error * Recentred.of(block).value * block["compliance"].sign()

        return POPULATION.mean(rows, product)

    outcome, uptake = covariance("outcome", 0), covariance("treatment", 1)
    return outcome * uptake / (uptake**2 + 0.25 / rows.count)  # A coin's variance is at most ¼.


def fit_final(
    given: Rows[Preliminary], design: Design, settings: Settings, training: Training
) -> tuple[Rows[Finished], LastStage]:
    """Add the out-of-fold CATE, and give the network for new rows."""
    rows, schema = given.extended().gaining(Finished), design.schema
    width = schema.covariates.width
    store_precision(rows, design)

    def factor(block: Finished) -> Tensor | float:
        return block["precision"] if settings.weighting == "precision" else 1.0

    regression = pseudo_regression(rows, settings, factor).narrow(width)
    if training.trunk is not None:
        return rows, fit_on_trunk(regression, schema, training)
    regression = seen_by(settings.final, regression)
    regression = regression.view(auxiliary_regression) if settings.final == "auto" else regression
    adapts = settings.final == "auto" and settings.weighting == "precision"
    noise = {"noise": "uneven"} if adapts and weigh_by_noise(rows, width) else {}
    if noise:
        pseudo_regression(rows, settings, factor)  # Stores the new weights, under their cap.
    fit = regress(settings.final, regression, training, whole=True)
    store_out_of_fold(regression, "effect", fit.members, effect_bounds(schema))
    network = effect_network(fit, regression, schema)
    if settings.final == "auto" and width:
        match_ate(network, rows.view(design.instrument.for_inference))
    return rows, LastStage(fit.choices | noise, network)


def shared_heads(
    outcomes: Sequence[Rows[Preliminary]], design: Design, runner: Runner
) -> list[Any]:
    """For outcomes with the same rows, each one's head of a network on all pseudo-outcomes."""
    settings, first = runner.settings, outcomes[0].extended().gaining(Finished)
    store_precision(first, design)
    is_precise = settings.weighting == "precision"
    regressions = [
        pseudo_regression(first, settings, lambda b: b["precision"] if is_precise else 1.0)
    ]
    regressions += [
        pseudo_regression(each.extended(), settings, lambda _: 1.0) for each in outcomes[1:]
    ]
    width = design.schema.covariates.width
    return fit_trunk([each.narrow(width) for each in regressions], runner.training.at("trunk"))


def fit_on_trunk(given: Rows[Finished], schema: Schema, training: Training) -> LastStage:
    """Fit the CATE on the encoder's own folds, so that no member has seen the rows it predicts."""
    given.store(lambda block: {"fold": block["encoder_fold"]})
    regression = given.view(by_position)
    fit = fit_effect(training.trunk, regression, training)
    store_out_of_fold(regression, "effect", fit.members, effect_bounds(schema))
    network = effect_network(fit, regression, schema)
    match_ate(network, replace(given, views=()))
    members: Any = network.members
    members.inner = members.inner.inner  # New rows come as they are, not as positions.
    return LastStage({"encoder": "trained"}, network)


def auxiliary_regression(block: CrossFitted) -> Columns:
    """The auxiliary head's regression, of the outcome's residual on the treatment's.

    Its slope is confounded, so it is no estimate. But it is far less noisy than the pseudo-outcome,
    and tends to bend along the same columns.
    """
    outcome, treatment = nuisance_residuals(block)
    return {"hint_x": treatment, "hint_y": outcome}


def store_precision(rows: Rows[Finished], design: Design) -> None:
    """Store the pseudo-outcome's precision, as a function of X alone.

    One that varied with a control or a stratum would tilt the effect's average over that.
    """
    schema = design.schema
    if not (schema.controls.width or design.absorbing.factors):
        rows.store(lambda block: {"precision": row_precision(block)})
        return
    logarithm = rows.regression(lambda block: {"target": row_precision(block).log()})
    regression = logarithm.narrow(schema.covariates.width)
    store_out_of_fold(regression, "precision", fit_auto(regression).members)
    most = design.treatment.most_variance
    rows.store(lambda block: {"precision": block["precision"].exp().clamp(1e-12, most)})


def row_precision(block: Derived) -> Tensor:
    """The precision from δ before its floor, so that rows without compliers have next to no say."""
    size = block["raw_compliance"].abs().maximum(block["compliance"].abs() / LEAST_SAY)
    return Recentred.of(block).precision(size)


def pseudo_regression(
    given: Rows[Preliminary], settings: Settings, factor: Callable[[Finished], Tensor | float]
) -> Rows[Finished]:
    """The rows with the pseudo-outcome as ``target``, and ``factor · ω`` capped as ``weight``."""
    rows = given.gaining(Finished)

    def sums_by_value(block: Finished) -> Tensor:
        instrument = Recentred.of(block)
        weights = torch.stack([~instrument.sign, instrument.sign]) * block["weight"]
        return torch.stack([(weights * (factor(block) * instrument.weight)).sum(1), weights.sum(1)])

    sums = rows.total(sums_by_value)
    caps = ((settings.clipping.weight or math.inf) * sums[0] / sums[1]).float()

    def columns(block: Finished) -> Columns:
        instrument, baseline = Recentred.of(block), residual(block, settings)
        raw, cap = factor(block) * instrument.weight, instrument.own(*caps)
        y, compliance = block["outcome"], block["compliance"]
        target = functional.pseudo_outcome(y, instrument.sign, compliance, baseline)
        if settings.method != "dl":  # Its bias is another, and of the first order.
            target = target - block.get("bias", 0) / compliance
        loss_weight = block["weight"] * raw.minimum(cap)
        return {"target": target, "loss_weight": loss_weight, "weight_clipped": raw > cap}

    rows.store(columns)
    return LOSS.applied(rows)


def residual(block: Preliminary, settings: Settings) -> Tensor | float:
    if settings.method != "rdl2":
        return block["mean_outcome"] if settings.method == "rdl1" else 0.0
    means = {
        "h1": (block["outcome_1"], block["uptake_1"]),
        "h2": (block["outcome_0"], block["uptake_0"]),
        "h3": (block["mean_outcome"], midpoints(block)[1]),
    }[settings.residual]
    choice = block["treatment"], block["instrument"]
    return functional.robust_residual(*choice, *means, block["compliance"], block["preliminary"])


@torch.no_grad()
def effect_network(fit: Fit, regression: Rows[Finished], schema: Schema) -> EffectNetwork:
    network = EffectNetwork(fit.members, fit.whole, schema.effect_scale, schema.effect_bound)
    features = torch.from_numpy(regression.head(SPREAD_ROWS).collect(["features"])["features"])
    network.pooled = float(network.spread(features.to(regression.device))[1].mean())
    errors = regression.view(lambda block: {"target": block["target"] - block["effect"]})
    squares = errors.mean(lambda block: block["target"].square())
    network.least = design_effect(errors) * squares / errors.total_weight()
    network.least += level_allowance(regression) ** 2
    return network.cpu().eval()


def effect_bounds(schema: Schema) -> tuple[float, float] | None:
    gap, scale = schema.effect_bound, schema.effect_scale
    return None if gap is None else (-gap / scale, gap / scale)
