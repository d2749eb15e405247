"""Build the untrained network that a plan asks for."""

import numpy as np
import torch
from torch import Tensor, nn

from ivdl_torch.learners.neural.recipes import Plan
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.nn.backbone import Gated, as_backbone
from ivdl_torch.nn.embeddings import Levels, NumberEmbedding
from ivdl_torch.nn.residual import StackedResidual
from ivdl_torch.nn.stacked import StackedMLP
from ivdl_torch.rows import Rows

# More bins and longer vectors draw finer shapes, and cost time and noise.
BINS, VECTOR, FIRST_LENGTH = 32, 4, 0.1
# In a wider table, only the numbers that track the target best are embedded.
MOST_EMBEDDED = 24


def initial_network(
    rows: Rows, plan: Plan, outputs: int, training: Training, scales: Tensor
) -> nn.Module:
    """The one factory. ``scales``, ``(members, inputs)``, says how much each input may matter."""
    if not isinstance(plan.backbone, str):
        with training.at("backbone").seeded(torch.device("cpu")):
            return Gated.initial(as_backbone(plan.backbone), scales, outputs)
    network: StackedMLP | StackedResidual
    if plan.backbone == "mlp":
        sizes = [scales.shape[1], *plan.hidden, outputs]
        network = StackedMLP.initial(rows.folds, sizes, training.generator(), scales)
    else:
        network = initial_residual(rows, plan, outputs, training.generator(), scales)
    network.dropout = training.network.dropout
    return network


def initial_residual(
    rows: Rows, plan: Plan, outputs: int, generator: torch.Generator, scales: Tensor
) -> StackedResidual:
    is_plain = torch.from_numpy(rows.is_plain)
    shapes = [(rows.folds, 1 + each.size, VECTOR) for each in rows.categories]
    tables = [torch.zeros(shape, dtype=torch.float32) for shape in shapes]
    if len(tables) > 1:  # At zero, the products of two vectors would have no gradient.
        tables = [table.normal_(0, FIRST_LENGTH, generator=generator) for table in tables]
    levels = Levels(rows.categories, tables) if tables else None
    inputs = is_plain.nonzero()[:, 0], number_embedding(rows, scales), levels
    return StackedResidual.initial(rows.folds, *inputs, plan.hidden, outputs, generator)


def number_embedding(rows: Rows, scales: Tensor) -> NumberEmbedding | None:
    """Flat curves on quantile bins, for the columns that have more than two values."""
    ordered, can_bend = rows.sorted_sample, np.flatnonzero(rows.can_bend)
    if not len(can_bend):
        return None
    relevance = scales.mean(0).cpu().numpy()[can_bend]
    columns = np.sort(can_bend[np.argsort(-relevance, kind="stable")[:MOST_EMBEDDED]])
    places = np.linspace(0, ordered.shape[1] - 1, BINS + 1).astype(int)
    increments = torch.zeros(rows.folds, len(columns), VECTOR, BINS).float()
    return NumberEmbedding(
        torch.tensor(columns), torch.tensor(ordered[columns][:, places]), increments
    )
