"""From the nuisance values, μ̄ and δ by the chosen routes, and the clipping of π and δ."""

from functools import partial

import torch
from torch import Tensor

from ivdl_torch import functional
from ivdl_torch.data.rows import Block, Rows
from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.gram import design_effect
from ivdl_torch.learners.mixing import mix
from ivdl_torch.learners.recipes import COMPLIANCE
from ivdl_torch.learners.regression import regress, seen_by
from ivdl_torch.learners.trainer import Training
from ivdl_torch.settings import Settings
from ivdl_torch.stages.average import average, propensity_margin
from ivdl_torch.stages.columns import is_known, known_values, store_out_of_fold
from ivdl_torch.stages.shrinking import shrink

DERIVED = ("propensity", "mean_outcome", "raw_compliance", "compliance")
# With fewer rows, a network adds nothing to the direct fit of δ.
DEEP_ROWS = 20_000


def derive(rows: Rows, settings: Settings, training: Training) -> None:
    """Store the clipped π, then μ̄ and δ by the chosen routes, then the floored δ."""
    margin = propensity_margin(rows, settings)
    rows.store(
        lambda block: {
            "propensity": functional.clip_propensity(block["raw_propensity"], margin),
            "mean_outcome": (block["outcome_0"] + block["outcome_1"]) / 2,
            "raw_compliance": block["uptake_1"] - block["uptake_0"],
        }
    )
    direct = {"mean_outcome": mean_outcome_regression, "raw_compliance": compliance_regression}
    for name, regression in direct.items():
        setting = name.removeprefix("raw_")
        learner = getattr(settings.nuisances, setting)
        if is_known(rows, name):
            rows.store(partial(known_values, [name]))
        elif learner == "auto":
            # The user's own uptakes are taken as they are.
            if settings.nuisances.uptake == "auto" and not is_known(rows, "uptake_0"):
                blend_compliance(rows, settings, training.at(setting))
        elif learner not in ("average", "difference"):
            learner = "auto" if isinstance(learner, str) else learner
            seen = seen_by(learner, rows)
            fit = regress(learner, seen.view(regression), training.at(setting))
            store_out_of_fold(seen, name, fit.members)
    rows.store(lambda block: {"raw_compliance": block["raw_compliance"].clamp(-1, 1)})
    size = rows.mean(lambda block: block["raw_compliance"].abs())
    sign = 1 if rows.mean(lambda block: block["raw_compliance"]) >= 0 else -1
    floor = sign * max(settings.clipping.compliance * size, 1e-4)
    rows.store(
        lambda block: {"compliance": functional.floor_compliance(block["raw_compliance"], floor)}
    )


def blend_compliance(rows: Rows, settings: Settings, training: Training) -> None:
    """Mix the uptakes' difference with a direct fit, and drop what variation is only noise."""
    regression = rows.view(compliance_regression)
    direct = fit_auto(regression, training if rows.count >= DEEP_ROWS else None, COMPLIANCE)
    store_out_of_fold(regression, "direct_compliance", direct.members)

    def candidates(block: Block) -> Tensor:
        return torch.stack([block["raw_compliance"], block["direct_compliance"]])

    def products(block: Block) -> Tensor:
        errors = (candidates(block) - block["target"]).double()
        return errors * block["weight"] @ errors.T

    units = regression.total_weight() / design_effect(regression)
    shares = mix(regression.total(products).cpu().numpy(), units, [0.5, 0.5])
    rows.store(lambda block: {"raw_compliance": rows.sample.new_tensor(shares) @ candidates(block)})
    rows.drop("direct_compliance")
    mean = average(rows, settings)
    shrink(regression, "raw_compliance", mean.strength)
    # With the LATE's own denominator as its mean, a flat δ makes the ATE equal to the LATE.
    gap = mean.bottom - rows.mean(lambda block: block["raw_compliance"])
    rows.store(lambda block: {"raw_compliance": block["raw_compliance"] + gap})


def mean_outcome_regression(block: Block) -> dict[str, Tensor]:
    """Under the weight 1/π_Z both arms count alike, so the mean of y is μ̄."""
    weight = functional.inverse_propensity_weight(block["instrument"], block["propensity"])
    return {"target": block["outcome"], "weight": block["weight"] * weight}


def compliance_regression(block: Block) -> dict[str, Tensor]:
    """IV-RDL1 for the instrument's own effect on the treatment."""
    instrument, one = block["instrument"], block["propensity"].new_ones(())
    mean_uptake = (block["uptake_0"] + block["uptake_1"]) / 2
    target = functional.pseudo_outcome(block["treatment"].float(), instrument, one, mean_uptake)
    weight = functional.precision_weight(instrument, block["propensity"], one)
    return {"target": target, "weight": block["weight"] * weight}
