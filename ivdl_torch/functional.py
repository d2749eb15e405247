"""The method as pure tensor functions.

Every tensor has shape ``(rows,)``. ``instrument`` and ``treatment`` are boolean, ``propensity``
is π = P(z = 1 | x), ``compliance`` is δ = p₁ − p₀, and s = 2z − 1. A treatment may also be a dose.

A general instrument is a binary one under weights: z is the sign of its recentred form g, and the
``tilt`` is the size of g over its mean size at that x.
"""

import torch
from torch import Tensor

__all__ = [
    "clip_propensity",
    "effect_score",
    "floor_compliance",
    "instrument_score",
    "inverse_propensity_weight",
    "precision_weight",
    "pseudo_outcome",
    "robust_residual",
]

LEAST_FLOOR = 1e-4  # Of δ. It keeps the division finite where the instrument moves no one.


def signed(instrument: Tensor, value: Tensor) -> Tensor:
    """``s · value``."""
    return torch.where(instrument, value, -value)


def inverse_propensity_weight(instrument: Tensor, propensity: Tensor) -> Tensor:
    """The paper's weight ``1 / π_Z``."""
    return torch.where(instrument, propensity, 1 - propensity).reciprocal()


def precision(propensity: Tensor, compliance: Tensor) -> Tensor:
    """``δ² π (1 - π)``: under constant noise, the inverse of the effect score's variance."""
    return compliance.square() * propensity * (1 - propensity)


def precision_weight(instrument: Tensor, propensity: Tensor, compliance: Tensor) -> Tensor:
    """``δ² π (1 - π) / π_Z``, which is small where the pseudo-outcome is noisy and at most δ²."""
    return precision(propensity, compliance) * inverse_propensity_weight(instrument, propensity)


def robust_residual(
    treatment: Tensor,
    instrument: Tensor,
    mean_outcome: Tensor,
    uptake: Tensor,
    compliance: Tensor,
    preliminary: Tensor,
) -> Tensor:
    """IV-RDL2's residual ``μ + Δ̃ (a - p - s δ / 2)``.

    Pass ``(μ₁, p₁)`` as ``(mean_outcome, uptake)`` for h1, ``(μ₀, p₀)`` for h2, ``(μ̄, p̄)`` for h3.
    """
    surprise = treatment.to(uptake.dtype) - uptake - signed(instrument, compliance) / 2
    return mean_outcome + preliminary * surprise


def pseudo_outcome(
    outcome: Tensor, instrument: Tensor, compliance: Tensor, residual: Tensor | float = 0.0
) -> Tensor:
    """``2 s (y - r) / δ``, whose ``1 / π_Z``-weighted mean given x is the effect.

    The residual r is 0 for IV-DL, μ̄ for IV-RDL1 and `robust_residual` for IV-RDL2.
    """
    return 2 * signed(instrument, outcome - residual) / compliance


def instrument_score(
    observed: Tensor,
    instrument: Tensor,
    propensity: Tensor,
    mean_0: Tensor,
    mean_1: Tensor,
    tilt: Tensor | float = 1.0,
) -> Tensor:
    """Doubly robust score of the instrument's effect on the outcome (N) or the treatment (D).

    The tilt weighs the means' difference too. Else their errors would count wherever its own mean
    is not 1, as in a stratum that lacks one arm.
    """
    error = observed.to(mean_0.dtype) - torch.where(instrument, mean_1, mean_0)
    weight = inverse_propensity_weight(instrument, propensity)
    return tilt * (mean_1 - mean_0 + weight * signed(instrument, error))


def effect_score(
    outcome_score: Tensor, uptake_score: Tensor, compliance: Tensor, effect: Tensor
) -> Tensor:
    """``Γ = Δ̂ + (N - Δ̂ D) / δ``, whose mean given x is the effect. Δ̂ must be out of fold."""
    return effect + (outcome_score - effect * uptake_score) / compliance


def clip_propensity(propensity: Tensor, margin: float) -> Tensor:
    """Keep π within ``[margin, 1 - margin]``."""
    return propensity.clamp(margin, 1 - margin)


def floor_compliance(compliance: Tensor, floor: float) -> Tensor:
    """Raise ``|δ|`` to ``|floor|`` and keep its sign. A δ of zero takes the sign of ``floor``."""
    raised = compliance.sign() * compliance.abs().clamp(min=abs(floor))
    return torch.where(compliance == 0, floor, raised)


def floored_inverse(compliance: Tensor, floor: float) -> Tensor:
    """The inverses of matrices, ``(rows, n, n)``, with their singular values raised to a floor."""
    left, values, right = torch.linalg.svd(compliance)
    return right.mT / values.clamp(min=floor)[:, None] @ left.mT


def arm_scores(
    outcome_scores: Tensor, uptake_scores: Tensor, inverse: Tensor, effects: Tensor
) -> Tensor:
    """``Γ = Δ̂ + δ⁻¹ (N - D Δ̂)``, ``(rows, arms)``. D is ``(rows, instruments, arms)``."""
    errors = outcome_scores[..., None] - uptake_scores @ effects[..., None]
    return effects + (inverse @ errors)[..., 0]


def net_of_others(
    arm: int, compliance: Tensor, floor: float, recentred: Tensor, taken: Tensor, effects: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """One arm as a study of its own, by Frisch, Waugh and Lovell at each x.

    Returns an instrument that moves no other arm, the part of the arm's indicator that the others'
    instruments do not explain, and what to take from the outcome to leave only that part in it.
    ``compliance`` is ``(rows, instruments, arms)``, and the rest are ``(rows, arms)``.
    """
    others = [place for place in range(taken.shape[1]) if place != arm]
    inverse = floored_inverse(compliance[:, others][..., others], floor)
    leak = (compliance[:, arm, None, others] @ inverse)[:, 0]
    along = (inverse @ compliance[:, others, arm, None])[..., 0]
    instrument = recentred[:, arm] - (leak * recentred[:, others]).sum(1)
    treatment = taken[:, arm] - (along * taken[:, others]).sum(1)
    return instrument, treatment, (effects * taken).sum(1) - effects[:, arm] * treatment
