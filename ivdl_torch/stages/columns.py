"""What several stages do with the stored columns."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ivdl_torch.data.rows import Block, Rows
from ivdl_torch.learners.fit import out_of_fold


def store_out_of_fold(
    rows: Rows, name: str, members: nn.Module, bound: float | None = None
) -> None:
    def values(block: Block) -> dict[str, Tensor]:
        predicted = out_of_fold(members, block, rows.folds)[0]
        return {name: predicted if bound is None else predicted.clamp(-bound, bound)}

    rows.store(values)


def arm_residuals(block: Block) -> tuple[Tensor, Tensor]:
    """The outcome and the treatment, less their means in the row's own arm of the instrument."""
    outcome, uptake = (
        torch.where(block["instrument"], block[f"{stem}_1"], block[f"{stem}_0"])
        for stem in ("outcome", "uptake")
    )
    return block["outcome"] - outcome, block["treatment"].float() - uptake


def is_known(rows: Rows, name: str) -> bool:
    return f"known_{name.removeprefix('raw_')}" in rows.blocks[0]


def known_values(names: Sequence[str], block: Block) -> dict[str, Tensor]:
    return {name: block[f"known_{name.removeprefix('raw_')}"] for name in names}
