"""Which inputs a network should attend to first."""

import math

import torch
from torch import Tensor

from ivdl_torch.learners.sums import TINY, total
from ivdl_torch.nn.bases import with_constant
from ivdl_torch.nn.stacked import soft_clip
from ivdl_torch.rows import Regression, Targeted, leave_out

# A column is half on at this squared z, and never quite off, or its interactions would be lost.
HALF_EVIDENCE, LEAST_SCALE = 7, 0.07
# The sample's bounds. More rows find fainter pairs, at a cost of the squared width for each.
LEAST_ROWS, MOST_ROWS, MOST_PRODUCTS = 2**14, 2**18, 2**33


def input_scales(rows: Regression, most_rows: int = MOST_ROWS) -> Tensor:
    """Shape ``(members, columns)``: near 1 where a column, alone or in a pair, tracks the target.

    A network that starts on these columns finds their interactions in a few passes, and is slow
    to fit the noise in the others. Each member judges by its own training rows.
    """
    sample = soft_clip(rows.sample[:4096])
    center, spread, width = sample.mean(0), sample.std(0).clamp(min=0.1), sample.shape[1]
    count = min(most_rows, max(LEAST_ROWS, MOST_PRODUCTS // width**2))
    categories, rows = rows.categories, rows.head(count).pooled()
    mean = rows.mean(lambda block: block["target"])

    def products(part: Targeted) -> Tensor:
        terms = with_constant(((soft_clip(part["features"]) - center) / spread).mT)
        error = part["weight"] * (part["target"] - mean)
        sums = terms * error[:, None] @ terms.mT
        sums[:, 0, 0] = error.square().sum(1)
        return sums

    sums = leave_out(total(rows, products, by_fold=True))
    squared_z = sums.square() / sums[:, :1, :1].clamp(min=TINY)
    squared_z.diagonal(dim1=1, dim2=2).div_(2)
    # The best of many pairs is large by chance alone.
    evidence = torch.maximum(
        squared_z[:, 0, 1:], squared_z[:, 1:, 1:].amax(2) - 2 * math.log(width)
    )
    scales = torch.sigmoid((evidence - HALF_EVIDENCE) / 2).float() + LEAST_SCALE
    for category in categories:
        scales[:, category.numbered] = 0  # A level's number is a name, not a quantity.
    return scales
