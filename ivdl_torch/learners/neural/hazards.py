"""Cross-fitted hazards of censoring and of an event, by pooled logistic regression."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ivdl_torch.censoring import risk_sets
from ivdl_torch.learners.fit import out_of_fold
from ivdl_torch.learners.neural.initial import initial_network
from ivdl_torch.learners.neural.input_scales import input_scales
from ivdl_torch.learners.neural.modules import StackedModule
from ivdl_torch.learners.neural.recipes import NUISANCE
from ivdl_torch.learners.neural.schedule import Schedule
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.rows import Block, Column, Rows, read
from ivdl_torch.rows.batches import Batch

HEADS = ("censoring", "event")
CELLS, KNOTS = 4, 3  # Knots in time, at which a row's log odds ratio may bend.
PRIOR_ROWS = 2  # Of the pooled hazard, which keep a cell's last few rows from giving it 1.
COLUMNS: tuple[Column, ...] = ("features", "last_step", "event", "cell", "weight")


class HazardModule(StackedModule):
    """Each head's logit is its ``baseline``, ``(heads, cells, steps)``, plus a curve in time."""

    stage = "hazards"

    def __init__(
        self, network: nn.Module, schedule: Schedule, heads: Sequence[str], baseline: Tensor
    ) -> None:
        super().__init__(network, schedule, heads)
        self.baseline = nn.Buffer(baseline)

    def row_losses(self, network: nn.Module, batch: Batch) -> dict[str, Tensor]:
        outputs, losses = self.outputs(network, batch), {}
        at_risk, hits = risk_sets(batch["last_step"], batch["event"], self.baseline.shape[2])
        for place, head in enumerate(self.heads):
            logit = logits(self.baseline, place, outputs, batch["cell"])
            losses[head] = (
                at_risk[place] * nn.functional.softplus(logit) - hits[place] * logit
            ).sum(-1)
        return losses


def logits(baseline: Tensor, place: int, outputs: Tensor, cell: Tensor) -> Tensor:
    """One head's, with the steps last. Its first output is the level, and the others bend that."""
    time = torch.linspace(0, KNOTS - 1, baseline.shape[2], device=baseline.device)
    knots = torch.arange(KNOTS, device=baseline.device)[:, None]
    basis = (1 - (time - knots).abs()).clamp(min=0)
    basis[0] = 1
    return baseline[place][cell] + outputs[..., place * KNOTS : (place + 1) * KNOTS] @ basis


@dataclass(frozen=True)
class Hazards:
    """Called with a block, gives each head's out-of-fold hazards, ``(rows, steps)``."""

    baseline: Tensor
    members: list[nn.Module]
    folds: int

    def __call__(self, block: Block) -> list[Tensor]:
        outputs = (out_of_fold(members, block, self.folds).T for members in self.members)
        return [
            logits(self.baseline, place, own, block["cell"]).sigmoid()
            for place, own in enumerate(outputs)
        ]


def fit_hazards(given: Rows, steps: int, heads: Sequence[str], training: Training) -> Hazards:
    """Of the first of the `HEADS` or both. They start from each cell's Kaplan-Meier hazards."""

    def counts(block: Block) -> Tensor:
        marks = torch.stack(risk_sets(block["last_step"], block["event"], steps))
        weights = nn.functional.one_hot(block["cell"], CELLS).T * block["weight"]
        return weights @ marks.float()

    def scales_for(name: Column) -> Tensor:
        return input_scales(rows.regression(lambda block: {"target": read(block, name).float()}))

    rows = given.pooled()
    at_risk, hits = rows.total(counts)
    pooled = hits.sum(1, keepdim=True) / at_risk.sum(1, keepdim=True).clamp(min=1e-9)
    baseline = torch.logit((hits + PRIOR_ROWS * pooled) / (at_risk + PRIOR_ROWS), 1e-9).float()
    plan, scales = NUISANCE.plan(rows, training), scales_for("observed")
    scales = scales.maximum(scales_for("last_step"))
    network = initial_network(rows, plan, len(heads) * KNOTS, training, scales)
    module = HazardModule(network, plan.schedule, heads, baseline)
    training.run(module, rows, COLUMNS, plan.batch_size)
    return Hazards(baseline, [module.best[head].to(rows.device) for head in heads], rows.folds)
