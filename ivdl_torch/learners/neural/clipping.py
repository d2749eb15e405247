"""Gradient clipping for each member alone. One norm for all would let the folds meet."""

import torch
from torch import Tensor, nn

from ivdl_torch.nn.stacked import Copies


def member_gradients(network: nn.Module, count: int) -> list[list[Tensor]]:
    """Views of each member's gradients. Outside `Copies`, the members are a leading axis."""
    members: list[list[Tensor]] = [[] for _ in range(count)]
    copied = set()
    for copies in (each for each in network.modules() if isinstance(each, Copies)):
        copied |= set(copies.parameters())
        for own, member in zip(members, copies.members, strict=True):
            own += [each.grad for each in member.parameters() if each.grad is not None]
    for parameter in network.parameters():
        if parameter.grad is not None and parameter not in copied:
            for own, part in zip(members, parameter.grad.chunk(count), strict=True):
                own.append(part)
    return members


def clip_norms(network: nn.Module, count: int, most: float) -> None:
    """Scale down the gradient of any of the ``count`` members whose norm is over ``most``."""
    for gradients in member_gradients(network, count):
        norm = torch.stack([each.norm() for each in gradients]).norm()
        factor = (most / (norm + 1e-6)).clamp(max=1)
        for gradient in gradients:
            gradient.mul_(factor)
