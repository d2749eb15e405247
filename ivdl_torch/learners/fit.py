"""What every learner returns, and its out-of-fold values."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from ivdl_torch.data.batches import chunks, fold_chunks
from ivdl_torch.data.folds import training_mask
from ivdl_torch.data.rows import Block


@dataclass(frozen=True)
class Fit:
    """A fitted regression.

    Attributes:
        members: A stacked module whose member k never saw fold k.
        whole: A stack of one that saw every row. Without it, new rows get the members' mean.
        choices: What was chosen from the data, for the summary.
    """

    members: nn.Module
    whole: nn.Module | None = None
    choices: dict[str, Any] = field(default_factory=dict)


@torch.no_grad()
def out_of_fold(members: nn.Module, block: Block, folds: int) -> Tensor:
    """Shape ``(outputs, rows)``: each row's values from the member that did not train on it."""
    parts = list(fold_chunks(block, ["features"], folds))
    values = torch.cat([members(part["features"]) for part in parts], dim=1)
    index, real = (torch.cat([part[name] for part in parts], dim=1) for name in ("index", "real"))
    count = len(block["fold"])
    # Padding lands in a spare last place.
    place = torch.where(real, index, count).flatten()
    spread = values.new_empty(values.shape[2], count + 1)
    return spread.index_copy_(1, place, values.flatten(0, 1).T)[:, :count]


@torch.no_grad()
def in_fold(members: nn.Module, block: Block, folds: int) -> Tensor:
    """Shape ``(outputs, rows)``: each row's mean value over the members that trained on it."""
    parts = [
        (members(part["features"][None]) * training_mask(part["fold"], folds)[..., None]).sum(0)
        for part in chunks(block, ["features", "fold"])
    ]
    return torch.cat(parts).T / (folds - 1)
