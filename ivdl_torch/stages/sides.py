"""The instrument's side, weight and precision. The other stages see only these, never z itself."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ivdl_torch import functional
from ivdl_torch.rows import Columns, Kind, Rows
from ivdl_torch.rows.columns import CrossFitted
from ivdl_torch.settings import Settings

# The margin's cap, as a part of the rarer side's share, or a rare instrument would be all clipped.
MOST_MARGIN = 1 / 4


class Sides(NamedTuple):
    """Which way the instrument pushed each row, and the clipped chance π of side 1.

    A general instrument also has a ``tilt``, under which π is taken, and its mean square at x.
    """

    side: Tensor
    propensity: Tensor
    tilt: Tensor | float = 1.0
    dispersion: Tensor | float = 1.0

    @classmethod
    def of(cls, block: CrossFitted) -> Self:
        general = block.get("tilt", 1.0), block.get("dispersion", 1.0)
        return cls(block["instrument"], block["propensity"], *general)

    @property
    def weight(self) -> Tensor:
        """ω, which is 1/π_Z for a binary instrument. Under it both sides count alike at every x."""
        return self.tilt * functional.inverse_propensity_weight(self.side, self.propensity)

    @property
    def push(self) -> Tensor:
        """z − π, times the tilt."""
        return self.tilt * (self.side.float() - self.propensity)

    def precision(self, compliance: Tensor) -> Tensor:
        """δ² / E[ω² | x]."""
        return functional.precision(self.propensity, compliance) / self.dispersion

    def own(self, on_side_0: Tensor, on_side_1: Tensor) -> Tensor:
        return torch.where(self.side, on_side_1, on_side_0)

    def score(self, observed: Tensor, mean_0: Tensor, mean_1: Tensor) -> Tensor:
        side, propensity, tilt, _ = self
        return functional.instrument_score(observed, side, propensity, mean_0, mean_1, tilt)


def tilted(rows: Rows[Kind]) -> Rows[Kind]:
    """Under these weights, a general instrument's side is a binary instrument."""
    if "tilt" not in rows.blocks[0]:
        return rows
    return rows.view(lambda block: {"weight": block["weight"] * block["tilt"]})


def clip_propensity(rows: Rows, settings: Settings) -> Callable[[CrossFitted], Columns]:
    """The function that gives a block's ``propensity`` from its ``raw_propensity``."""
    share = rows.mean(lambda block: block["instrument"])
    margin = min(settings.clipping.propensity, MOST_MARGIN * min(share, 1 - share))
    if "stratum" in rows.blocks[0]:  # A stratum's own share is exact.
        margin = 0
    return lambda block: {"propensity": functional.clip_propensity(block["raw_propensity"], margin)}


def instrument_scores(block: CrossFitted) -> tuple[Tensor, Tensor]:
    """N and D: the instrument's effects on the outcome, less its bias, and on the treatment."""
    sides = Sides.of(block)
    return (
        sides.score(block["outcome"], block["outcome_0"], block["outcome_1"])
        - block.get("bias", 0),
        sides.score(block["treatment"], block["uptake_0"], block["uptake_1"]),
    )


def late_scores(block: CrossFitted) -> Tensor:
    """N and D as the LATE weighs them. A stratum counts by π(1 − π), as in 2SLS."""
    scores = torch.stack(instrument_scores(block))
    return scores * block["late_weight"] if "late_weight" in block else scores


def side_residuals(block: CrossFitted) -> tuple[Tensor, Tensor]:
    """The outcome and the treatment, less their means on the row's own side."""
    sides = Sides.of(block)
    return (
        block["outcome"] - sides.own(block["outcome_0"], block["outcome_1"]),
        block["treatment"].float() - sides.own(block["uptake_0"], block["uptake_1"]),
    )


def midpoints(block: CrossFitted) -> tuple[Tensor, Tensor]:
    """μ̄ and p̄, halfway between the sides."""
    outcome = (block["outcome_0"] + block["outcome_1"]) / 2
    return outcome, (block["uptake_0"] + block["uptake_1"]) / 2
