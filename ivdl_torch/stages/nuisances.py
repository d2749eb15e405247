"""Store each row's out-of-fold propensity, and its outcome and uptake in each arm."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor, nn

from ivdl_torch.data.folds import assign_folds
from ivdl_torch.data.rows import Block, Columns, Rows
from ivdl_torch.learners.fit import out_of_fold
from ivdl_torch.learners.modules import HEADS
from ivdl_torch.learners.nuisance import fit_heads
from ivdl_torch.learners.regression import regress
from ivdl_torch.learners.trainer import Training
from ivdl_torch.settings import Settings

VALUES = ("raw_propensity", "outcome_0", "outcome_1", "uptake_0", "uptake_1")
OWN = {"propensity": VALUES[:1], "outcome": VALUES[1:3], "uptake": VALUES[3:]}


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
