"""The doubly robust transformation of a censored outcome, in discrete time, as pure functions.

A row is followed up to its ``last`` step, and ``event`` says whether it ended there with one. At a
tie the event comes first. Hazards have shape ``(rows, steps)``, and the final step is the horizon,
where no one is censored. A missing outcome is the case of two steps with no events.
"""

import torch
from torch import Tensor


def risk_sets(last: Tensor, event: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Who is at risk at each step, and who is hit: of censoring first, and then of the event."""
    step, last, event = torch.arange(steps, device=last.device), last[..., None], event[..., None]
    ends, is_early = last == step, step < steps - 1
    at_risk = [((last > step) | (ends & ~event)) & is_early, last >= step]
    return torch.stack(at_risk), torch.stack([ends & ~event & is_early, ends & event])


def expected_later(hazard: Tensor, values: Tensor, final: float) -> Tensor:
    """The mean outcome of those who have survived each step.

    An event at a step gives that step's entry of ``values``, and survival to the end ``final``.
    """
    means = [torch.full_like(hazard[:, 0], final)]
    for step in range(hazard.shape[1] - 1, 0, -1):
        means.append(means[-1] + hazard[:, step] * (values[step] - means[-1]))
    return torch.stack(means[::-1], dim=1)


def still_followed(censoring: Tensor, least: float) -> Tensor:
    """G, the chance of not being censored up to and at each step, raised to ``least``."""
    return (1 - censoring).cumprod(1).clamp(min=least)


def completed(
    outcome: Tensor, last: Tensor, event: Tensor, followed: Tensor, expected: Tensor
) -> Tensor:
    """y*, which has the mean of the uncensored outcome if ``followed`` or ``expected`` is right.

    It is the inverse-weighted outcome plus ``expected / G`` summed over the censoring martingale
    (Robins and Rotnitzky, 1992). With no censoring it is the outcome itself.
    """
    steps = followed.shape[1]
    (at_risk, _), (is_censored, _) = risk_sets(last, event, steps)
    before = torch.nn.functional.pad(followed[:, :-1], (1, 0), value=1)
    surprise = is_censored.to(followed.dtype) - at_risk * (1 - followed / before)
    seen = outcome.where(~is_censored.any(1), 0) / before.gather(1, last[:, None])[:, 0]
    return seen + (surprise * expected / followed).sum(1)
