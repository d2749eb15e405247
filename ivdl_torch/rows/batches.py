"""Whole batches, sliced from blocks. There is no per-row loading or collating."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import cast

import torch
from torch import Tensor

from ivdl_torch.rows.blocks import Rows
from ivdl_torch.rows.columns import Block, Chunk, Column, read
from ivdl_torch.rows.folds import by_fold
from ivdl_torch.rows.storage import capacity

# Small enough for a processor's cache, once widened to a few hundred values a row.
CHUNK_ROWS = 2048
ROW_BYTES = 2**15  # Of a GPU, for each row of a chunk: about four times what it grows to.

Batch = Mapping[str, Tensor]


@dataclass(frozen=True)
class TrainingBatches:
    """Exactly ``steps`` shuffled batches, so that ranks with unequal shares stay in step.

    The columns in ``on_host`` are fetched once for each block, so that no step waits for them.
    """

    rows: Rows
    names: Sequence[Column]
    size: int
    steps: int
    seed: int
    on_host: Sequence[str] = ()

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[Batch]:
        return islice(self._endless(), self.steps)

    def _endless(self) -> Iterator[Batch]:
        generator = torch.Generator(self.rows.device).manual_seed(self.seed)
        while True:
            for block in self.rows:
                columns = [read(block, name) for name in self.names]
                count = len(columns[0])
                order = torch.randperm(count, generator=generator, device=self.rows.device)
                parts = max(1, round(count / self.size))
                shuffled = (column.index_select(0, order) for column in columns)
                slices = [
                    (column.cpu() if name in self.on_host else column).tensor_split(parts)
                    for name, column in zip(self.names, shuffled, strict=True)
                ]
                for batch in zip(*slices, strict=True):
                    yield dict(zip(self.names, batch, strict=True))


def held_out_batches(rows: Rows, names: Sequence[Column]) -> list[Chunk]:
    """Batches of shape ``(folds, rows, ...)`` that hand each member its own fold."""
    return [batch for block in rows for batch in fold_chunks(block, names, rows.folds)]


def fold_chunks(block: Block, names: Sequence[Column], folds: int) -> Iterator[Chunk]:
    """A block in chunks of shape ``(folds, rows, ...)``. Padding has a ``weight`` of zero."""
    index, real = by_fold(block["fold"], folds)
    columns = {name: read(block, name) for name in names}
    size = chunk_rows(index.device) // 2
    for part, mask in zip(index.split(size, 1), real.split(size, 1), strict=True):
        chunk = {
            name: column.index_select(0, part.flatten()).unflatten(0, part.shape)
            for name, column in columns.items()
        }
        marks = {"weight": chunk.get("weight", 1) * mask, "index": part, "real": mask}
        yield cast(Chunk, chunk | marks)


def chunks(block: Block, names: Sequence[Column]) -> Iterator[Chunk]:
    """A block in consecutive chunks."""
    columns = [read(block, name) for name in names]
    size = chunk_rows(columns[0].device)
    for parts in zip(*(column.split(size) for column in columns), strict=True):
        yield cast(Chunk, dict(zip(names, parts, strict=True)))


def chunk_rows(device: torch.device) -> int:
    if device.type == "cpu":
        return CHUNK_ROWS
    return int(min(max(capacity(device) // ROW_BYTES, 256), 16 * CHUNK_ROWS))
