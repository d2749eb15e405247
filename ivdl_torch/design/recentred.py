"""The recentred instrument g, and the AIPW scores that follow from it.

Every kind of instrument takes this one form, so the stages never see z itself.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ivdl_torch import functional
from ivdl_torch.design.weights import Weight, late_factor
from ivdl_torch.rows.columns import CrossFitted


class Recentred(NamedTuple):
    """``g = size · (sign - π)``, which is uncorrelated with whatever else moves the outcome.

    Attributes:
        sign: The value of a binary instrument, or else whether g is positive.
        propensity: π, the clipped chance that ``sign`` is true, under the weight ``size``.
        size: That of g over its mean size at x, and 1 for a binary instrument. Stored as ``tilt``.
        second_moment: The mean square of ``size`` at x.
    """

    sign: Tensor
    propensity: Tensor
    size: Tensor | float = 1.0
    second_moment: Tensor | float = 1.0

    @classmethod
    def of(cls, block: CrossFitted) -> Self:
        size, second_moment = block.get("tilt", 1.0), block.get("second_moment", 1.0)
        return cls(block["instrument"], block["propensity"], size, second_moment)

    @property
    def value(self) -> Tensor:
        return self.size * (self.sign.float() - self.propensity)

    @property
    def weight(self) -> Tensor:
        """ω, which is 1/π_Z for a binary instrument. Under it both signs count alike at every x."""
        return self.size * functional.inverse_propensity_weight(self.sign, self.propensity)

    def precision(self, compliance: Tensor) -> Tensor:
        """δ² / E[ω² | x]."""
        return functional.precision(self.propensity, compliance) / self.second_moment

    def own(self, if_false: Tensor, if_true: Tensor) -> Tensor:
        """Of two values, the one for the row's own sign."""
        return torch.where(self.sign, if_true, if_false)

    def score(self, observed: Tensor, mean_0: Tensor, mean_1: Tensor) -> Tensor:
        """The AIPW score of the instrument's effect on what is ``observed``."""
        sign, propensity, size, _ = self
        return functional.instrument_score(observed, sign, propensity, mean_0, mean_1, size)


def weighted_by(factor: Callable[[CrossFitted], Tensor | float]) -> Weight:
    return Weight(lambda block: block["weight"] * factor(block))


# Under the first, the sign of g is a binary instrument. Under the second, it is also a fair coin.
BY_SIZE = weighted_by(lambda block: block.get("tilt", 1.0))
BALANCED = weighted_by(lambda block: 2 * Recentred.of(block).value.abs())


def aipw_scores(block: CrossFitted) -> tuple[Tensor, Tensor]:
    """N and D: the scores of the reduced form, less its measured bias, and of the first stage."""
    instrument = Recentred.of(block)
    reduced_form = instrument.score(block["outcome"], block["outcome_0"], block["outcome_1"])
    first_stage = instrument.score(block["treatment"], block["uptake_0"], block["uptake_1"])
    return reduced_form - block.get("bias", 0), first_stage


def late_scores(block: CrossFitted) -> Tensor:
    """N and D, stacked and scaled so that their means in the population are those of the LATE."""
    return torch.stack(aipw_scores(block)) * late_factor(block)


def nuisance_residuals(block: CrossFitted) -> tuple[Tensor, Tensor]:
    """The outcome and the treatment, less their means at the row's own x and instrument."""
    instrument = Recentred.of(block)
    return (
        block["outcome"] - instrument.own(block["outcome_0"], block["outcome_1"]),
        block["treatment"].float() - instrument.own(block["uptake_0"], block["uptake_1"]),
    )


def midpoints(block: CrossFitted) -> tuple[Tensor, Tensor]:
    """μ̄ and p̄, halfway between the instrument's two values."""
    outcome = (block["outcome_0"] + block["outcome_1"]) / 2
    return outcome, (block["uptake_0"] + block["uptake_1"]) / 2
