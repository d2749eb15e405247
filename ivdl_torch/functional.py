"""The method as pure tensor functions.

Every tensor has shape ``(rows,)``. ``instrument`` and ``treatment`` are boolean, ``propensity``
is π = P(z = 1 | x), ``compliance`` is δ = p₁ − p₀, and s = 2z − 1.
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
    observed: Tensor, instrument: Tensor, propensity: Tensor, mean_0: Tensor, mean_1: Tensor
) -> Tensor:
    """Doubly robust score of the instrument's effect on the outcome (N) or the treatment (D)."""
    error = observed.to(mean_0.dtype) - torch.where(instrument, mean_1, mean_0)
    weight = inverse_propensity_weight(instrument, propensity)
    return mean_1 - mean_0 + weight * signed(instrument, error)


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
