"""Stratified folds, and rows laid out by fold for stacked models."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ivdl_torch.rows.blocks import Rows
from ivdl_torch.rows.columns import Block, Columns

# Of so many folds, a one-way member learns from the next few, so no two folds teach each other.
ONE_WAY_FOLDS, TEACHERS = 5, 2
# The size of each column's largest fold. Asking a GPU for it again would wait for all its work.
LONGEST = WeakIdKeyDictionary()


def assign_folds(rows: Rows, seed: int, cells: Callable[[Block], Tensor] | None = None) -> None:
    """Store a column ``fold``, balanced within any ``cells``, however those are numbered.

    A cluster stays in one fold.
    """
    random = np.random.default_rng(seed)
    dealt = 0

    def deal(block: Block) -> Columns:
        nonlocal dealt
        count = len(block["position"])
        cell = cells(block).byte().cpu().numpy() if cells else np.zeros(count, np.uint8)
        unit = np.arange(count)
        if "cluster" in block:
            unit = by_first_sight(block["cluster"].cpu().numpy())
            cell = cell[np.unique(unit, return_index=True)[1]]
        order = random.permutation(len(cell))
        order = order[by_first_sight(cell[order]).astype(np.int8).argsort(kind="stable")]
        fold = np.empty(len(cell), np.int8)
        fold[order] = (dealt + np.arange(len(cell))) % rows.folds
        dealt += len(cell)
        return {"fold": torch.from_numpy(fold[unit]).to(rows.device)}

    rows.store(deal)


def by_first_sight(labels: np.ndarray) -> np.ndarray:
    """Each label's number, in the order in which they first appear."""
    _, firsts, places = np.unique(labels, return_index=True, return_inverse=True)
    return firsts.argsort().argsort()[places]


def by_fold(fold: Tensor, folds: int) -> tuple[Tensor, Tensor]:
    """Row numbers of shape ``(folds, longest)``, padded with 0, and the mask of the real ones."""
    sizes = (fold == torch.arange(folds, device=fold.device)[:, None]).sum(1, keepdim=True)
    if fold not in LONGEST:
        LONGEST[fold] = int(sizes.max())
    places = torch.arange(LONGEST[fold], device=fold.device)
    real, order = places < sizes, fold.argsort(stable=True)
    return order[(sizes.cumsum(0) - sizes + places) * real] * real, real


def training_mask(fold: Tensor, folds: int, one_way: bool = False) -> Tensor:
    """Shape ``(folds, rows)``: whether each member may train on each row."""
    members = torch.arange(folds, device=fold.device)[:, None]
    return (fold - members - 1) % folds < TEACHERS if one_way else fold != members


def leave_out(per_fold: Tensor) -> Tensor:
    """From sums over each fold, the sums over each member's training rows."""
    return per_fold.sum(0) - per_fold
