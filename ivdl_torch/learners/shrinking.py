"""Keep as much of a fit's variation as its held-out rows bear out."""

from operator import itemgetter

import torch
from torch import Tensor

from ivdl_torch.learners.sums import TINY
from ivdl_torch.rows import Column, Regression, Targeted, Values, cluster_sums

# The squared t statistic that variation needs is the first number, plus the second over the first
# stage's F: the weaker the instrument, the more harm comes from noise in δ and Δ̃.
LEAST_EVIDENCE, WEAK_EVIDENCE = 2, 150
MOST_SLOPE = 1.5  # A shrunken fit may be stretched this far. More would magnify its noise.


def shrink(
    regression: Regression, name: Column, strength: float, most_slope: float = MOST_SLOPE
) -> None:
    """Replace a column by its `shrunken` values."""
    line = shrunken(regression, itemgetter(name), strength, most_slope)
    regression.store(lambda block: {name: line(block)})


def shrunken(
    regression: Regression, values: Values, strength: float, most_slope: float = MOST_SLOPE
) -> Values:
    """The line in some out-of-fold values that best fits ``target``.

    The line is flat unless its slope is clear, so that pure noise becomes a constant.
    """
    center, level = regression.mean(values), regression.mean(itemgetter("target"))

    def products(block: Targeted) -> Tensor:
        variation = values(block) - center
        return torch.stack([block["target"] - level, variation]) * variation * block["weight"]

    def squares(block: Targeted) -> Tensor:
        """By the jackknife, since a unit with much of the spread hides its own noise."""
        agreement, own = cluster_sums(block, products(block).T).T
        rest = (1 - own / (spread + TINY)).clamp(min=1e-3)
        return ((agreement - fitted * own) / rest).square().sum()

    agreement, spread = regression.total(lambda block: products(block).sum(1)).tolist()
    fitted = agreement / (spread + TINY)
    noise = float(regression.total(squares))
    needed = noise * (LEAST_EVIDENCE + WEAK_EVIDENCE / max(strength, 1))
    slope = 0.0
    if agreement > needed**0.5:
        slope = min(fitted, most_slope) * (1 - (needed / agreement**2) ** 2)
    return lambda block: level + slope * (values(block) - center)
