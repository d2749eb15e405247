"""The LATE as the stored nuisance values give it, for the stages that judge those values."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ivdl_torch.rows import Rows, cluster_sums
from ivdl_torch.rows.columns import CrossFitted
from ivdl_torch.stages.sides import late_scores


@dataclass(frozen=True)
class Average:
    """The means of N and D, the ``stderr`` of that of N − LATE · D, and the first stage's F."""

    top: float
    bottom: float
    stderr: float = 0.0
    strength: float = 0.0

    @property
    def late(self) -> float:
        return self.top / self.bottom if self.bottom else 0.0

    def excess(self, effect: float) -> float:
        """The mean of N − ``effect`` · D."""
        return self.top - effect * self.bottom

    def influence(self, block: CrossFitted) -> Tensor:
        top, bottom = late_scores(block)
        return top - self.late * bottom


def stored_average(rows: Rows[CrossFitted]) -> Average:
    weight = rows.total_weight()
    sums = rows.total(lambda block: (late_scores(block) * block["weight"]).sum(1))
    means = Average(*(sums / weight).tolist())

    def squares(block: CrossFitted) -> Tensor:
        errors = torch.stack([means.influence(block), late_scores(block)[1] - means.bottom])
        return cluster_sums(block, (errors * block["weight"]).T).square().sum(0)

    stderr, noise = (rows.total(squares).sqrt() / weight).tolist()
    return replace(means, stderr=stderr, strength=(means.bottom / max(noise, 1e-12)) ** 2)
