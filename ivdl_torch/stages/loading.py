"""Encode a study into shuffled blocks, and take back those that the fitted model keeps."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
import torch

from ivdl_torch.data.rows import Rows
from ivdl_torch.data.schema import Schema
from ivdl_torch.data.shuffle import Shuffler
from ivdl_torch.data.study import Pieces
from ivdl_torch.learners.devices import Process

# About 250,000 rows: all that a streamed fit holds in memory for its diagnostics.
KEPT_BLOCKS = 4


@dataclass(frozen=True)
class Loaded:
    """The rows, the numbers of this rank's blocks, and the kept rows' covariates and controls."""

    rows: Rows
    numbers: list[int]
    covariates: pd.DataFrame
    digest: str
    streamed: bool

    def kept(self) -> Rows:
        """The kept blocks of every rank, on the host."""
        own = [
            (number, {name: block[name].cpu() for name in block})
            for number, block in zip(self.numbers, self.rows, strict=True)
            if not self.streamed or number < KEPT_BLOCKS
        ]
        pairs = sorted(
            (pair for part in self.rows.gather(own) for pair in part), key=lambda p: p[0]
        )
        rows = replace(self.rows, blocks=[block for _, block in pairs], ranks=1)
        return replace(rows.to(torch.device("cpu")), count=len(self.covariates))


def load(
    pieces: Pieces,
    schema: Schema,
    process: Process,
    folds: int,
    seed: int,
    folder: Path | None = None,
    digest: bool = False,
) -> Loaded:
    """With a ``folder`` the blocks stay on disk there. ``digest`` asks for the data's hash."""
    shuffler = Shuffler(schema.n_rows, seed, process.rank, process.ranks, folder)
    frames, hashed = [], hashlib.sha256()
    for study in pieces():
        positions = pd.RangeIndex(shuffler.seen, shuffler.seen + len(study))
        encoded = schema.encode(study)
        for column in encoded.values() if digest else ():
            hashed.update(column.tobytes())
        numbers = shuffler.add(encoded)
        frame = pd.concat([study.covariates, study.controls], axis=1).set_axis(positions)
        frames.append(frame if folder is None else frame.loc[numbers < KEPT_BLOCKS])
    rows, own = shuffler.rows(folds, process.device)
    covariates = frames[0] if len(frames) == 1 else pd.concat(frames)
    return Loaded(rows, own, covariates, hashed.hexdigest(), folder is not None)
