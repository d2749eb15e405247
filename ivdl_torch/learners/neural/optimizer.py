"""AdamW, with the gradients of a residual network's hidden matrices made nearly orthogonal.

As in Muon (Jordan and others, 2024), rare directions then move as fast as common ones.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ivdl_torch.learners.neural.schedule import Schedule
from ivdl_torch.nn.backbone import Gated
from ivdl_torch.nn.residual import StackedResidual

MOMENTUM, MEMORY = 0.9, 0.99  # A shorter memory than Adam's usual suits a few hundred steps.
# Such steps are all of full size, so they get this share of the rate. In a longer schedule they get
# less, or their random walk would make the weights grow until the gated units blow up.
ORTHOGONAL_RATE, USUAL_STEPS = 0.23, 600
# An odd quintic that lifts small singular values and keeps large ones near 1, and its rounds.
LINEAR, CUBIC, QUINTIC, ROUNDS = 3.4445, -4.775, 2.0315, 3
GATE_RATE = 0.03  # Whatever the backbone's own, its gains must get from 0 to about 1 in good time.
NAMED: dict[Any, Callable[..., torch.optim.Optimizer]] = {
    "adamw": partial(torch.optim.AdamW, weight_decay=0),
    "adam": torch.optim.Adam,
    "sgd": partial(torch.optim.SGD, momentum=MOMENTUM),
    "rmsprop": torch.optim.RMSprop,
}


class OrthogonalGradients:
    """Replaces the gradients of some ``weights`` by their momentum, made nearly orthogonal.

    Each is ``(members, outputs, inputs)``, with the same inputs. They are cut into matrices of
    ``width`` outputs, which are worked on together but never mix.
    """

    def __init__(self, weights: Sequence[Tensor], width: int) -> None:
        self.weights, self.width = weights, width
        self.momentum = torch.zeros_like(torch.cat(list(weights), dim=1))

    def __call__(self) -> None:
        gradients = [weight.grad for weight in self.weights if weight.grad is not None]
        joined = torch.cat(gradients, dim=1)
        # Half precision overflows now and then. That step is skipped, and must leave no trace.
        self.momentum.lerp_(joined.nan_to_num(0, 0, 0), 1 - MOMENTUM)
        ahead = joined.lerp_(self.momentum, MOMENTUM).view(-1, self.width, joined.shape[2])
        parts = orthogonalised(ahead).view_as(joined).split([g.shape[1] for g in gradients], dim=1)
        for gradient, part in zip(gradients, parts, strict=True):
            gradient.copy_(part)


def orthogonalised(matrices: Tensor) -> Tensor:
    """With the same singular vectors, and all but the faintest singular values near 1."""
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-20)
    for _ in range(ROUNDS):
        square = matrices @ matrices.mT
        factor = torch.baddbmm(square, square, square, beta=CUBIC, alpha=QUINTIC)
        matrices = torch.baddbmm(matrices, factor, matrices, beta=LINEAR)
    return matrices


def optimizer_for(
    network: nn.Module, schedule: Schedule
) -> tuple[torch.optim.Optimizer, list[OrthogonalGradients]]:
    """The optimizer, and what to call before each of its steps."""
    is_residual = isinstance(network, StackedResidual) and schedule.optimizer is None
    hidden = list(network.weights)[:-1] if is_residual else []  # type: ignore[arg-type]
    gates = [network.gates, network.gains] if isinstance(network, Gated) else []
    others = [e for e in network.parameters() if e.requires_grad and e not in {*hidden, *gates}]
    decay = {} if schedule.weight_decay is None else {"weight_decay": schedule.weight_decay}
    groups: list[dict[str, Any]] = [{"params": others, **decay}]
    if gates:
        groups.append({"name": "gates", "params": gates, "lr": GATE_RATE, "weight_decay": 0})
    if schedule.optimizer is not None:
        make = NAMED.get(schedule.optimizer, schedule.optimizer)
        return make(groups, lr=schedule.learning_rate), []
    rate, orthogonal = schedule.learning_rate, []
    if hidden:
        share = ORTHOGONAL_RATE * min(1, USUAL_STEPS / schedule.steps) ** 0.5
        own = {"lr": share * rate, "weight_decay": (schedule.weight_decay or 0) / ORTHOGONAL_RATE}
        groups.append({"name": "hidden", "params": hidden, "betas": (0.0, MEMORY), **own})
        orthogonal = [OrthogonalGradients(e, hidden[0].shape[1]) for e in (hidden[:1], hidden[1:])]
    optimizer = torch.optim.AdamW(groups, rate, (MOMENTUM, MEMORY), weight_decay=0, fused=True)
    return optimizer, orthogonal
