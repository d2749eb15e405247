"""One network for several targets, which share its hidden layers."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from ivdl_torch.learners.neural.initial import initial_network
from ivdl_torch.learners.neural.input_scales import input_scales
from ivdl_torch.learners.neural.modules import StackedModule
from ivdl_torch.learners.neural.networks import standardised
from ivdl_torch.learners.neural.recipes import EFFECT
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.sums import independent_rows
from ivdl_torch.nn.stacked import Rescaled
from ivdl_torch.rows import Columns, Regression, Targeted
from ivdl_torch.rows.batches import Batch


class TrunkModule(StackedModule):
    """A squared loss for each column of a ``target`` of shape ``(rows, heads)``."""

    def row_losses(self, network: nn.Module, batch: Batch) -> dict[str, Tensor]:
        losses = (self.outputs(network, batch) - batch["target"]).square()
        return dict(zip(self.heads, losses.unbind(2), strict=True))


def fit_trunk(regressions: Sequence[Regression], training: Training) -> list[nn.Module]:
    """Each regression's head with the trunk. They have the first one's rows, folds and weights."""
    scaled, centers, scales = zip(*map(standardised, regressions), strict=True)
    rows = replace(scaled[0].extended(), views=())

    def first(_: Targeted, block: Targeted) -> Columns:
        return {"target": block["target"][:, None], "weight": block["weight"]}

    def joined(earlier: Targeted, block: Targeted) -> Columns:
        return {"target": torch.column_stack([earlier["target"], block["target"]])}

    for place, each in enumerate(scaled):
        rows.store_beside(each, joined if place else first)
    rows, count = rows.narrow(rows.sample.shape[1]), len(scaled)
    recipe = replace(
        EFFECT, width=round(EFFECT.width * count**0.3), sparsity=EFFECT.sparsity * count**0.5
    )
    plan = recipe.plan(rows, training, independent_rows(regressions[0]))
    relevance = torch.stack([input_scales(each) for each in regressions]).amax(0)
    heads = [str(place) for place in range(count)]
    network = initial_network(rows, plan, count, training, relevance)
    module = TrunkModule(network, plan.schedule, heads)
    training.run(module, rows, ["features", "target", "weight"], plan.batch_size)
    best = (module.best[head].output(int(head)).to(rows.device) for head in heads)  # type: ignore[operator]
    return [Rescaled(*each, logistic=False) for each in zip(best, centers, scales, strict=True)]
