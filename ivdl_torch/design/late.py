"""The LATE as the stored nuisance values give it, for the stages that judge those values."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ivdl_torch.design.recentred import late_scores
from ivdl_torch.rows import Rows, cluster_sums
from ivdl_torch.rows.columns import CrossFitted

# A first stage's F above which new sets of folds change little.
STRONG = 50


@dataclass(frozen=True)
class Average:
    """The means of N and D under the LATE's weight.

    Attributes:
        stderr: That of the mean of N − LATE · D.
        strength: The first stage's F statistic.
    """

    reduced_form: float
    first_stage: float
    stderr: float = 0.0
    strength: float = 0.0

    @property
    def late(self) -> float:
        return self.reduced_form / self.first_stage if self.first_stage else 0.0

    def excess(self, effect: float) -> float:
        """The mean of N − ``effect`` · D."""
        return self.reduced_form - effect * self.first_stage

    def influence(self, block: CrossFitted) -> Tensor:
        reduced_form, first_stage = late_scores(block)
        return reduced_form - self.late * first_stage


def stored_average(rows: Rows[CrossFitted]) -> Average:
    weight = rows.total_weight()
    sums = rows.total(lambda block: (late_scores(block) * block["weight"]).sum(1))
    means = Average(*(sums / weight).tolist())

    def squares(block: CrossFitted) -> Tensor:
        errors = torch.stack([means.influence(block), late_scores(block)[1] - means.first_stage])
        return cluster_sums(block, (errors * block["weight"]).T).square().sum(0)

    stderr, noise = (rows.total(squares).sqrt() / weight).tolist()
    return replace(means, stderr=stderr, strength=(means.first_stage / max(noise, 1e-12)) ** 2)
