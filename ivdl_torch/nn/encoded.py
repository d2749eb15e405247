"""The user's encoder, a copy for each member, under a small head."""

import torch
from torch import Tensor, nn

from ivdl_torch.nn.stacked import Copies, StackedMLP


class Encoded(nn.Module):
    """Maps inputs of shape ``(1 or members, rows, ...)`` to ``(members, rows, outputs)``."""

    def __init__(self, encoders: Copies, head: StackedMLP) -> None:
        super().__init__()
        self.encoders, self.head = encoders, head

    def forward(self, inputs: Tensor, controls: Tensor | None = None) -> Tensor:
        members = self.encoders.members
        shares = inputs.expand(len(members), *inputs.shape[1:])
        vectors = torch.stack([embed(each, own) for each, own in zip(members, shares, strict=True)])
        if controls is not None:
            vectors = torch.cat([vectors, controls.expand(len(members), -1, -1)], dim=2)
        return self.head(vectors)


def embed(encoder: nn.Module, inputs: Tensor) -> Tensor:
    """Shape ``(rows, width)``, in single precision."""
    return encoder(inputs).reshape(len(inputs), -1).float()
