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
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.rows import Block, Columns, Rows
from ivdl_torch.rows.blocks import pool
from ivdl_torch.rows.columns import changed
from ivdl_torch.rows.inputs import Inputs


def train_encoder(
    given: Rows[Block], design: Design, encoder: nn.Module, inputs: Inputs, training: Training
) -> tuple[Rows[Block], Training]:
    """The rows with more features, and a ``training`` that holds the trunk."""
    rows, own = given.extended(), training.at("encoder")
    design.deal_folds(rows, own.seed)
    trunk = fit_nuisances(encoder, inputs, rows.pooled(), own, not design.treatment.is_two_valued)

    def found(block: Block) -> Columns:
        pooled = changed(block, {"features": pool(block["features"], rows.categories)})
        outputs = out_of_fold(trunk, changed(block, by_position(pooled, True)), rows.folds).T
        features = torch.cat([block["features"], outputs], dim=1)
        return {"features": features, "encoder_fold": block["fold"]}

    rows.store(found)
    wider = rows.reading(lambda block: block["features"], rows.categories)
    return wider, replace(training, trunk=trunk)
