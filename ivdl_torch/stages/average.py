"""The LATE as the stored nuisance values give it, for the stages that judge those values."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ivdl_torch import functional
from ivdl_torch.data.rows import Block, Rows, cluster_sums
from ivdl_torch.settings import Settings


@dataclass(frozen=True)
class Average:
    """The means of N and D, with π kept within ``margin``.

    Attributes:
        stderr: That of the mean of N − LATE · D: the LATE's own, times the first stage.
        strength: The first stage's F.
    """

    margin: float
    top: float
    bottom: float
    stderr: float = 0.0
    strength: float = 0.0

    @property
    def late(self) -> float:
        return self.top / self.bottom if self.bottom else 0.0

    def influence(self, block: Block) -> Tensor:
        top, bottom, _ = scores(self.margin, block)
        return top - self.late * bottom


def average(rows: Rows, settings: Settings) -> Average:
    margin, weight = propensity_margin(rows, settings), rows.total_weight()
    sums = rows.total(lambda block: (scores(margin, block)[:2] * block["weight"]).sum(1))
    means = Average(margin, *(sums / weight).tolist())

    def squares(block: Block) -> Tensor:
        errors = torch.stack([means.influence(block), scores(margin, block)[1] - means.bottom])
        return cluster_sums(block, (errors * block["weight"]).T).square().sum(0)

    stderr, noise = (rows.total(squares).sqrt() / weight).tolist()
    return Average(margin, means.top, means.bottom, stderr, (means.bottom / max(noise, 1e-12)) ** 2)


def propensity_margin(rows: Rows, settings: Settings) -> float:
    share = rows.mean(lambda block: block["instrument"])
    return min(settings.clipping.propensity, min(share, 1 - share) / 4)


def scores(margin: float, block: Block) -> Tensor:
    """N, D, and the instrument's residual (z − π) / (π (1 − π))."""
    instrument = block["instrument"]
    given = instrument, functional.clip_propensity(block["raw_propensity"], margin)
    top, bottom = (
        functional.instrument_score(block[name], *given, block[f"{stem}_0"], block[f"{stem}_1"])
        for name, stem in (("outcome", "outcome"), ("treatment", "uptake"))
    )
    nudge = functional.signed(instrument, functional.inverse_propensity_weight(*given))
    return torch.stack([top, bottom, nudge])
