"""Store each row's out-of-fold nuisance values, and clip those that are divided by."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ivdl_torch import functional
from ivdl_torch.data.folds import assign_folds
from ivdl_torch.data.rows import Block, Columns, Rows
from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.fit import out_of_fold
from ivdl_torch.learners.gram import design_effect
from ivdl_torch.learners.mixing import mix
from ivdl_torch.learners.modules import HEADS
from ivdl_torch.learners.nuisance import fit_heads
from ivdl_torch.learners.recipes import COMPLIANCE
from ivdl_torch.learners.regression import regress
from ivdl_torch.learners.trainer import Training
from ivdl_torch.settings import Settings

VALUES = ("raw_propensity", "outcome_0", "outcome_1", "uptake_0", "uptake_1")
OWN = {"propensity": VALUES[:1], "outcome": VALUES[1:3], "uptake": VALUES[3:]}
DERIVED = ("propensity", "mean_outcome", "raw_compliance", "compliance")
# With fewer rows, a network adds nothing to the direct fit of δ.
DEEP_ROWS = 20_000


def cross_fit(rows: Rows, settings: Settings, training: Training, repeat: int = 0) -> None:
    """Deal new folds, and fold their values into the mean over the earlier repeats."""
    assign_folds(rows, training.seed)
    sources: list[Columns] = []
    built_in = []
    for head in HEADS:
        learner = getattr(settings.nuisances, head)
        if is_known(rows, OWN[head][0]):
            sources.append(partial(known_values, OWN[head]))
        elif isinstance(learner, str):
            built_in.append(head)
        else:
            sources += [own_model(rows, head, name, learner, training) for name in OWN[head]]
    if built_in:
        heads = fit_heads(rows, built_in, training)
        wanted = {name: VALUES.index(name) for head in built_in for name in OWN[head]}

        def learnt(block: Block) -> dict[str, Tensor]:
            values = out_of_fold(heads, block, rows.folds)
            return {name: values[place] for name, place in wanted.items()}

        sources.append(learnt)

    def averaged(block: Block) -> dict[str, Tensor]:
        new = {name: values for source in sources for name, values in source(block).items()}
        return {k: block[k].lerp(v, 1 / (repeat + 1)) if repeat else v for k, v in new.items()}

    rows.store(averaged)


def own_model(rows: Rows, head: str, name: str, learner: Any, training: Training) -> Columns:
    """The user's learner for one value. That of an arm sees the rows of this arm alone."""

    def regression(block: Block) -> dict[str, Tensor]:
        in_arm = 1 if head == "propensity" else block["instrument"] == name.endswith("1")
        return {"target": block[HEADS[head][0]].float(), "weight": block["weight"] * in_arm}

    binary = head != "outcome"
    stage = training.at(name.removeprefix("raw_"))
    members = regress(learner, rows.view(regression), stage, binary=binary).members

    def values(block: Block) -> dict[str, Tensor]:
        predicted = out_of_fold(members, block, rows.folds)[0]
        return {name: predicted.clamp(0, 1) if binary else predicted}

    return values


def derive(rows: Rows, settings: Settings, training: Training) -> None:
    """Store the clipped π, then μ̄ and δ by the chosen routes, then the floored δ."""
    share = rows.mean(lambda block: block["instrument"])
    margin = min(settings.clipping.propensity, min(share, 1 - share) / 4)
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
                blend_compliance(rows, training.at(setting))
        elif learner not in ("average", "difference"):
            learner = "auto" if isinstance(learner, str) else learner
            fit = regress(learner, rows.view(regression), training.at(setting))
            store_out_of_fold(rows, name, fit.members)
    rows.store(lambda block: {"raw_compliance": block["raw_compliance"].clamp(-1, 1)})
    size = rows.mean(lambda block: block["raw_compliance"].abs())
    sign = 1 if rows.mean(lambda block: block["raw_compliance"]) >= 0 else -1
    floor = sign * max(settings.clipping.compliance * size, 1e-4)
    rows.store(
        lambda block: {"compliance": functional.floor_compliance(block["raw_compliance"], floor)}
    )


def blend_compliance(rows: Rows, training: Training) -> None:
    """Mix the uptakes' difference with a direct fit, which is better where δ is the simpler."""
    regression = rows.view(compliance_regression)
    fit = fit_auto(regression, training if rows.count >= DEEP_ROWS else None, COMPLIANCE)
    store_out_of_fold(rows, "compliance", fit.members)

    def products(block: Block) -> Tensor:
        both = torch.stack([block["raw_compliance"], block["compliance"]])
        errors = (both - block["target"]).double()
        return errors * block["weight"] @ errors.T

    units = regression.total_weight() / design_effect(regression)
    share = mix(regression.total(products).cpu().numpy(), units, [1, 1])[1]
    rows.store(lambda b: {"raw_compliance": b["raw_compliance"].lerp(b["compliance"], share)})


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


def store_out_of_fold(
    rows: Rows, name: str, members: nn.Module, bound: float | None = None
) -> None:
    def values(block: Block) -> dict[str, Tensor]:
        predicted = out_of_fold(members, block, rows.folds)[0]
        return {name: predicted if bound is None else predicted.clamp(-bound, bound)}

    rows.store(values)


def is_known(rows: Rows, name: str) -> bool:
    return f"known_{name.removeprefix('raw_')}" in rows.blocks[0]


def known_values(names: Sequence[str], block: Block) -> dict[str, Tensor]:
    return {name: block[f"known_{name.removeprefix('raw_')}"] for name in names}
