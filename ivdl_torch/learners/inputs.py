"""Which inputs a network should attend to first."""

import math

import torch
from torch import Tensor

from ivdl_torch.data.batches import fold_chunks
from ivdl_torch.data.folds import leave_out
from ivdl_torch.data.rows import Block, Rows
from ivdl_torch.learners.gram import COLUMNS, TINY, add
from ivdl_torch.nn.bases import with_constant
from ivdl_torch.nn.stacked import soft_clip

LEAST_SCALE = 0.07


def input_scales(rows: Rows, most_rows: int = 2**18) -> Tensor:
    """Shape ``(members, columns)``: near 1 where a column, alone or in a pair, tracks the target.

    A network that starts on these columns finds their interactions in a few passes, and is slow
    to fit the noise in the others. Each member judges by its own training rows.
    """
    sample = soft_clip(rows.sample[:4096])
    center, spread, width = sample.mean(0), sample.std(0).clamp(min=0.1), sample.shape[1]
    categories, rows = rows.categories, rows.head(min(most_rows, max(2**14, 2**33 // width**2)))
    rows = rows.pooled()
    mean = rows.mean(lambda block: block["target"])

    def products(part: Block) -> Tensor:
        terms = with_constant(((soft_clip(part["features"]) - center) / spread).mT)
        error = part["weight"] * (part["target"] - mean)
        sums = terms * error[:, None] @ terms.mT
        sums[:, 0, 0] = error.square().sum(1)
        return sums

    def summand(block: Block) -> Tensor:
        return add(map(products, fold_chunks(block, COLUMNS[:3], rows.folds)))

    sums = leave_out(rows.total(summand))
    squared_z = sums.square() / sums[:, :1, :1].clamp(min=TINY)
    squared_z.diagonal(dim1=1, dim2=2).div_(2)
    # The best of many pairs is large by chance alone.
    evidence = torch.maximum(
        squared_z[:, 0, 1:], squared_z[:, 1:, 1:].amax(2) - 2 * math.log(width)
    )
    scales = torch.sigmoid((evidence - 7) / 2).float() + LEAST_SCALE
    for category in categories:
        scales[:, category.numbered] = 0  # A level's number is a name, not a quantity.
    return scales
