"""What every learner returns, and its out-of-fold values."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from ivdl_torch.rows import Block, Column, Columns, Rows, chunks, fold_chunks, training_mask


@dataclass(frozen=True)
class Fit:
    """A fitted regression. New rows get the members' mean, unless there is a ``whole``."""

    members: nn.Module  # A stack whose member k never saw fold k.
    whole: nn.Module | None = None  # A stack of one that saw every row.
    choices: dict[str, Any] = field(default_factory=dict)  # What was chosen, for the summary.


@torch.no_grad()
def out_of_fold(members: nn.Module, block: Block, folds: int) -> Tensor:
    """Shape ``(outputs, rows)``: each row's values from the member that did not train on it."""
    parts = list(fold_chunks(block, ["features"], folds))
    values = torch.cat([members(part["features"]) for part in parts], dim=1)
    count = len(block["fold"])
    # Padding lands in a spare last place.
    place = torch.cat([part["index"].where(part["real"], count) for part in parts], 1).flatten()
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


@torch.no_grad()
def all_outputs(members: nn.Module, block: Block) -> Tensor:
    """Shape ``(outputs, members, rows)``."""
    parts = [members(part["features"][None]) for part in chunks(block, ["features"])]
    return torch.cat(parts, dim=1).permute(2, 0, 1)


def every_member(members: nn.Module, block: Block) -> Tensor:
    """Shape ``(rows, members)``: each one's first output."""
    return all_outputs(members, block)[0].T.contiguous()


def store_out_of_fold(
    rows: Rows, name: Column, members: nn.Module, bounds: tuple[float, float] | None = None
) -> None:
    def values(block: Block) -> Columns:
        predicted = out_of_fold(members, block, rows.folds)[0]
        return {name: predicted if bounds is None else predicted.clamp(*bounds)}

    rows.store(values)
