"""Decide which columns enter a closed-form fit, and which of them may bend."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ivdl_torch.learners.sums import TINY, total_by_z
from ivdl_torch.rows import Regression, Targeted, leave_out
from ivdl_torch.rows.storage import send

# More bins and rows find fainter columns, and take longer.
BINS, MOST_ROWS = 8, 2**18
# So many columns enter freely, or on evidence, or may bend. Each one more adds noise and time.
FREE_LINEAR, MOST_LINEAR, MOST_CURVED = 48, 160, 16
LINEAR_EVIDENCE, CURVE_EVIDENCE = 2, 2.5  # Less lets in more columns of noise.


@dataclass(frozen=True)
class Screen:
    """Masks of shape ``(members, columns)``. Each member chooses from its own training rows."""

    linear: Tensor
    curved: Tensor


def screen(rows: Regression, unit_weight: float, z_values: int = 1) -> Screen:
    """Rank the columns by how much the target's mean differs between their bins."""
    ordered = rows.sorted_sample
    cuts = ordered[:, np.arange(1, BINS) * (ordered.shape[1] - 1) // BINS]
    # A cut at the largest value would miss a rare lower one.
    cuts = np.where(cuts < ordered[:, -1:], cuts, ordered[:, :1])
    sums = bin_sums(rows.head(MOST_ROWS), send(np.sort(cuts), rows.device), z_values)
    evidence = bin_evidence(sums, unit_weight)
    curve_evidence = evidence * send(rows.can_bend, rows.device)
    curved = among_largest(curve_evidence, MOST_CURVED) & (curve_evidence > CURVE_EVIDENCE)
    linear = among_largest(evidence, MOST_LINEAR) & (evidence > LINEAR_EVIDENCE)
    return Screen(among_largest(evidence, FREE_LINEAR) | linear | curved, curved)


def bin_sums(rows: Regression, cuts: Tensor, z_values: int) -> Tensor:
    """Weighted sums of 1, the target and its square: ``(3, z values, members, columns, bins)``."""

    def above_cuts(part: Targeted, z: int) -> Tensor:
        features, target, weight = part["features"], part["target"], part["weight"]
        powers = torch.stack([weight, weight * target, weight * target.square()], dim=1)
        above = torch.empty_like(features)
        sums = [powers @ torch.gt(features, cut, out=above) for cut in cuts.T.contiguous()]
        whole = powers.sum(2, keepdim=True).expand(-1, -1, len(cuts))
        return torch.stack([whole, *sums, torch.zeros_like(whole)], dim=3)

    sums = total_by_z(rows, z_values, above_cuts, by_fold=True)
    return -leave_out(sums.transpose(0, 1)).transpose(0, 1).diff(dim=4).movedim(2, 0)


def bin_evidence(sums: Tensor, unit_weight: float) -> Tensor:
    """A χ² statistic for equal means, in standard deviations above its own mean."""
    weight, first, second = sums
    whole = weight.sum(3, keepdim=True).clamp(min=TINY)
    mean = first.sum(3, keepdim=True) / whole
    variance = (second.sum(3, keepdim=True) / whole - mean.square()).clamp(min=1e-6)
    filled = weight > 1e-5 * whole
    between = (first - weight * mean).square() / (weight * variance * unit_weight)
    statistic = torch.where(filled, between, 0).sum((0, 3))
    degrees = (filled.sum(3) - 1).sum(0).clamp(min=1)
    return (statistic - degrees) / (2 * degrees).sqrt()


def among_largest(values: Tensor, count: int) -> Tensor:
    top = values.topk(min(count, values.shape[1])).indices
    return torch.zeros_like(values, dtype=torch.bool).scatter_(1, top, True)
