"""Sums of decision trees, as tensors. Only models of format 2 have them."""

import torch
from torch import Tensor, nn


class Forest(nn.Module):
    """The nodes of all members' trees in one list. ``roots`` has shape ``(members, trees)``.

    Node i sends a row to ``children_of[2 i + 1]`` if its ``column`` exceeds the ``threshold``, and
    else to ``children_of[2 i]``. A leaf is its own child, and ``depth`` steps reach every leaf.
    """

    def __init__(
        self,
        roots: Tensor,
        column: Tensor,
        threshold: Tensor,
        children_of: Tensor,
        value: Tensor,
        depth: int,
    ) -> None:
        super().__init__()
        self.roots, self.column, self.threshold = map(nn.Buffer, (roots, column, threshold))
        self.children_of, self.value, self.depth = nn.Buffer(children_of), nn.Buffer(value), depth

    def forward(self, features: Tensor) -> Tensor:
        features = features.expand(len(self.roots), -1, -1)
        node = self.roots[:, None].expand(-1, features.shape[1], -1)
        for _ in range(self.depth):
            above = features.gather(2, at(self.column, node)) > at(self.threshold, node)
            node = at(self.children_of, 2 * node + above)
        return at(self.value, node).sum(2, keepdim=True)


def at(values: Tensor, index: Tensor) -> Tensor:
    return torch.index_select(values, 0, index.reshape(-1)).reshape(index.shape)
