"""Deal encoded pieces into random blocks, so that the order of a file never matters."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ivdl_torch.errors import InputError
from ivdl_torch.rows.blocks import Category, Rows, sample_of
from ivdl_torch.rows.devices import Process
from ivdl_torch.rows.messages import exchange, gather
from ivdl_torch.rows.storage import place

# Larger blocks take more memory, and smaller ones more calls and less mixed batches.
BLOCK_ROWS, BLOCK_CLUSTERS = 2**16, 100

Arrays = dict[str, np.ndarray]


class Shuffler:
    """Collects this rank's share of the rows, in memory or in ``folder``."""

    def __init__(
        self, count: int, seed: int, process: Process, folder: Path | None, clusters: int | None
    ) -> None:
        self.device, rank, ranks = process
        self.count, self.seed, self.ranks, self.folder = count, seed, ranks, folder
        each = math.ceil(count / (ranks * BLOCK_ROWS))
        if clusters and folder is None:  # Batches come from one block, and should mix clusters.
            each = min(each, math.ceil(clusters / (ranks * BLOCK_CLUSTERS)))
        self.n_blocks = ranks * each
        self.rank = rank
        self.parts: dict[int, list[Arrays | Path]] = defaultdict(list)
        self.seen = 0

    def deal(self, pieces: Iterable[Arrays]) -> None:
        """Keep this rank's rows, where every rank sees every piece."""
        for piece in pieces:
            self._keep(self._dealt(piece, [self.rank])[0])

    def deal_shares(self, own: Iterator[Arrays]) -> None:
        """As `deal`, where each rank sees its own pieces and sends the others their rows."""
        while any(gather((piece := next(own, None)) is not None, self.ranks)):
            dealt = self._dealt(piece, range(self.ranks)) if piece else [{}] * self.ranks
            for parts in exchange(dealt):
                self._keep(parts)

    def _dealt(self, piece: Arrays, ranks: Iterable[int]) -> list[dict[int, Arrays]]:
        """For each of some ranks, the piece's rows in each of its blocks."""
        number = scramble(piece.get("cluster", piece["position"]), self.seed) % self.n_blocks
        order = np.argsort(number.astype(np.min_scalar_type(self.n_blocks)), kind="stable")
        members = np.split(order, np.bincount(number, minlength=self.n_blocks).cumsum())
        blocks = (range(rank, self.n_blocks, self.ranks) for rank in ranks)
        return [{n: take(piece, members[n]) for n in own if len(members[n])} for own in blocks]

    def rows(self, folds: int, categories: tuple[Category, ...]) -> Rows:
        """The shuffled blocks."""
        if (seen := sum(gather(self.seen, self.ranks))) != self.count:
            raise InputError(f"The data changed while being read: {self.count} rows, then {seen}.")
        numbers = sorted(self.parts)
        if not all(gather(bool(numbers), self.ranks)):
            raise InputError("A device got no rows: there are too few clusters. Use fewer devices.")
        blocks = place(map(self._block, numbers), self.device, self.folder)
        sample, ordered = sample_of(blocks, len(blocks), self.ranks, categories)
        sample = sample.to(self.device)
        return Rows(blocks, self.count, folds, sample, ordered, self.ranks, categories)

    def _keep(self, parts: dict[int, Arrays]) -> None:
        for block, part in parts.items():
            self.seen += len(part["position"])
            self.parts[block].append(self._written(block, part) if self.folder else part)

    def _written(self, block: int, part: Arrays) -> Path:
        assert self.folder is not None
        self.names, path = list(part), self.folder / f"{block}.parts"
        with path.open("ab") as file:
            for column in part.values():
                np.save(file, column)
        return path

    def _parts(self, block: int) -> Iterator[Arrays]:
        parts = self.parts.pop(block)
        if not isinstance(path := parts[0], Path):
            yield from parts  # type: ignore[misc]
            return
        with path.open("rb") as file:
            for _ in parts:
                yield {name: np.load(file) for name in self.names}
        path.unlink()

    def _block(self, number: int) -> dict[str, Tensor]:
        parts = list(self._parts(number))
        arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        arrays = take(arrays, np.argsort(scramble(arrays["position"], self.seed + 1)))
        return {name: torch.from_numpy(array) for name, array in arrays.items()}


def take(arrays: Arrays, index: np.ndarray) -> Arrays:
    return {name: array.take(index, axis=0) for name, array in arrays.items()}


def scramble(keys: np.ndarray, seed: int) -> np.ndarray:
    """A seeded hash of integers: the same for a key in every piece and process. Never negative."""
    salt, *multipliers = np.random.SeedSequence(seed).generate_state(4, np.uint64)
    state = keys.astype(np.uint64) + salt
    for multiplier in multipliers:
        state = (state ^ (state >> np.uint64(31))) * (multiplier | np.uint64(1))
    return ((state ^ (state >> np.uint64(31))) >> np.uint64(1)).astype(np.int64)
