"""The two regressions of a pseudo-outcome: the preliminary effect and the final one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ivdl_torch import functional
from ivdl_torch.data.rows import Block, Rows
from ivdl_torch.data.schema import Schema
from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.fit import Fit
from ivdl_torch.learners.gram import design_effect
from ivdl_torch.learners.regression import regress, seen_by
from ivdl_torch.learners.trainer import Training
from ivdl_torch.nn.effect import EffectNetwork
from ivdl_torch.settings import Settings
from ivdl_torch.stages.average import average
from ivdl_torch.stages.columns import arm_residuals, is_known, known_values, store_out_of_fold
from ivdl_torch.stages.level import match_ate
from ivdl_torch.stages.noise import weigh_by_noise
from ivdl_torch.stages.shrinking import shrink

FINAL_COLUMNS = ("precision", "target", "loss_weight", "weight_clipped", "effect")


def fit_preliminary(rows: Rows, settings: Settings, training: Training, schema: Schema) -> None:
    """Store Δ̃, which may vary with the controls too. It does not depend on the last stage."""
    learner, bound = settings.nuisances.preliminary, standard_bound(schema)
    if is_known(rows, "preliminary"):
        rows.store(partial(known_values, ["preliminary"]))
    elif learner == "plug_in":
        rows.store(plug_in)
    else:
        constant = constant_effect(rows)
        rows.store(lambda block: {"preliminary": torch.full_like(block["outcome"], constant)})
        plain = replace(settings, method="rdl2", residual="h3")
        regression = seen_by(learner, pseudo_regression(rows, plain, row_precision))
        fit = fit_auto(regression) if learner == "auto" else regress(learner, regression, training)
        store_out_of_fold(regression, "preliminary", fit.members, bound)
        if learner == "auto":
            shrink(regression, "preliminary", average(rows, settings).strength)


def plug_in(block: Block) -> dict[str, Tensor]:
    return {"preliminary": (block["outcome_1"] - block["outcome_0"]) / block["compliance"]}


def constant_effect(rows: Rows) -> float:
    """A first guess at the effect, which goes to zero where the instrument is weak."""

    def covariance(observed: str, stem: str) -> float:
        def product(block: Block) -> Tensor:
            error = block[observed].float() - (block[f"{stem}_0"] + block[f"{stem}_1"]) / 2
            nudge = block["instrument"].float() - block["propensity"]
            return error * nudge * block["compliance"].sign()

        return rows.mean(product)

    outcome, uptake = covariance("outcome", "outcome"), covariance("treatment", "uptake")
    return outcome * uptake / (uptake**2 + 0.25 / rows.count)


def fit_final(
    rows: Rows, settings: Settings, training: Training, schema: Schema
) -> tuple[EffectNetwork, dict[str, Any]]:
    """Store the out-of-fold effect. Returns the network and what was chosen."""
    store_precision(rows, schema)

    def factor(block: Block) -> Tensor | float:
        return block["precision"] if settings.weighting == "precision" else 1.0

    regression = pseudo_regression(rows, settings, factor).narrow(schema.covariates.width)
    regression = seen_by(settings.final, regression).view(confounded_hint)
    adapts = settings.final == "auto" and settings.weighting == "precision"
    noise = {"noise": "uneven"} if adapts and weigh_by_noise(rows, schema.covariates.width) else {}
    fit = regress(settings.final, regression, training, whole=True)
    store_out_of_fold(regression, "effect", fit.members, standard_bound(schema))
    network = effect_network(fit, regression, schema)
    if settings.final == "auto" and schema.covariates.width:
        match_ate(network, rows, settings)
    return network, fit.choices | noise


def confounded_hint(block: Block) -> dict[str, Tensor]:
    """Within an arm, the outcome's slope on the treatment is the effect plus a bias.

    That is no estimate, but it is far less noisy than the pseudo-outcome, and tends to bend along
    the same columns.
    """
    outcome, treatment = arm_residuals(block)
    return {"hint_x": treatment, "hint_y": outcome}


def store_precision(rows: Rows, schema: Schema) -> None:
    """A weight that varied with a control would tilt the effect's average over that control."""
    if not schema.controls.width:
        rows.store(lambda block: {"precision": row_precision(block)})
        return

    def logarithm(block: Block) -> dict[str, Tensor]:
        return {"target": functional.precision(block["propensity"], block["compliance"]).log()}

    regression = rows.view(logarithm).narrow(schema.covariates.width)
    store_out_of_fold(regression, "precision", fit_auto(regression).members)
    rows.store(lambda block: {"precision": block["precision"].exp().clamp(1e-12, 0.25)})


def row_precision(block: Block) -> Tensor:
    """From δ before its floor, so that rows which the instrument misses have next to no say."""
    size = block["raw_compliance"].abs().maximum(block["compliance"].abs() / 10)
    return functional.precision(block["propensity"], size)


def pseudo_regression(
    rows: Rows, settings: Settings, factor: Callable[[Block], Tensor | float]
) -> Rows:
    """The rows with the pseudo-outcome as ``target``, and ``factor / π_Z`` capped as ``weight``."""

    def weight(block: Block) -> Tensor:
        inverse = functional.inverse_propensity_weight(block["instrument"], block["propensity"])
        return factor(block) * inverse

    def arm_sums(block: Block) -> Tensor:
        arms = torch.stack([~block["instrument"], block["instrument"]]) * block["weight"]
        return torch.stack([(arms * weight(block)).sum(1), arms.sum(1)])

    sums = rows.total(arm_sums)
    caps = (settings.clipping.weight * sums[0] / sums[1]).float()

    def columns(block: Block) -> dict[str, Tensor]:
        raw, cap = weight(block), torch.where(block["instrument"], caps[1], caps[0])
        target = functional.pseudo_outcome(
            block["outcome"], block["instrument"], block["compliance"], residual(block, settings)
        )
        loss_weight = block["weight"] * raw.minimum(cap)
        return {"target": target, "loss_weight": loss_weight, "weight_clipped": raw > cap}

    rows.store(columns)
    return rows.view(lambda block: {"weight": block["loss_weight"]})


def residual(block: Block, settings: Settings) -> Tensor | float:
    if settings.method != "rdl2":
        return block["mean_outcome"] if settings.method == "rdl1" else 0.0
    if settings.residual == "h3":
        outcome, uptake = block["mean_outcome"], (block["uptake_0"] + block["uptake_1"]) / 2
    else:
        arm = 1 if settings.residual == "h1" else 0
        outcome, uptake = block[f"outcome_{arm}"], block[f"uptake_{arm}"]
    choice = block["treatment"], block["instrument"]
    return functional.robust_residual(
        *choice, outcome, uptake, block["compliance"], block["preliminary"]
    )


@torch.no_grad()
def effect_network(fit: Fit, regression: Rows, schema: Schema) -> EffectNetwork:
    network = EffectNetwork(fit.members, fit.whole, schema.outcome_scale, schema.outcome_gap)
    features = torch.from_numpy(regression.head(2048).collect(["features"])["features"])
    features = features.to(regression.device)
    network.pooled = float(network.spread(features)[1].mean())
    errors = regression.view(lambda block: {"target": block["target"] - block["effect"]})
    squares = errors.mean(lambda block: block["target"].square())
    network.least = design_effect(errors) * squares / errors.total_weight()
    return network.cpu().eval()


def standard_bound(schema: Schema) -> float | None:
    return None if schema.outcome_gap is None else schema.outcome_gap / schema.outcome_scale
