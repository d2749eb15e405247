"""Train the user's encoder, and hand what it finds to the stages that read tables.

Each member has its own vectors, but their out-of-fold nuisance values mean the same. Those
join the controls, so that the usual stages recalibrate them and derive δ and Δ̃.
"""

from dataclasses import replace

import torch
from torch import nn

from ivdl_torch.design import Design
from ivdl_torch.learners.fit import out_of_fold
from ivdl_torch.learners.neural.encoders import by_position, fit_nuisances
from ivdl_torch.rows import Block, Columns, Rows
from ivdl_torch.rows.blocks import pool
from ivdl_torch.rows.columns import changed
from ivdl_torch.rows.inputs import Inputs
from ivdl_torch.runner import Runner
from ivdl_torch.stages.splits import within_groups


def train_encoder(
    given: Rows[Block], design: Design, encoder: nn.Module, inputs: Inputs, runner: Runner
) -> tuple[Rows[Block], Runner]:
    """The rows with more features, and a ``runner`` whose training holds the trunk."""
    rows, own = given.extended(), runner.training.at("encoder")
    design.deal_folds(rows, own.seed)
    within = within_groups(design.absorbing.without_unusable(rows), design, runner.settings)
    trunk = fit_nuisances(encoder, inputs, within.pooled(), own, not design.treatment.is_two_valued)

    def found(block: Block) -> Columns:
        pooled = changed(block, {"features": pool(block["features"], rows.categories)})
        outputs = out_of_fold(trunk, changed(block, by_position(pooled, True)), rows.folds).T
        features = torch.cat([block["features"], outputs], dim=1)
        return {"features": features, "encoder_fold": block["fold"]}

    rows.store(found)
    wider = rows.reading(lambda block: block["features"], rows.categories)
    return wider, replace(runner, training=replace(runner.training, trunk=trunk))
