"""Encode a study into shuffled blocks, and take back those that the fitted model keeps."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from ivdl_torch.rows import Category, Kind, Rows
from ivdl_torch.rows.devices import Process
from ivdl_torch.rows.shuffle import Shuffler, scramble
from ivdl_torch.study.roles import Pieces
from ivdl_torch.study.schema import Schema

# All that a streamed fit holds in memory for its diagnostics.
KEPT_ROWS = 250_000


@dataclass(frozen=True)
class Loaded:
    """The rows, and the covariates and controls of the ``share`` of them that is kept."""

    rows: Rows
    covariates: pd.DataFrame
    digest: str
    share: float


def kept_rows(rows: Rows[Kind], share: float) -> Rows[Kind]:
    """The kept rows of every rank, on the host."""
    if share < 1:
        rows = rows.select(lambda b: torch.from_numpy(is_kept(b["position"].cpu().numpy(), share)))
    rows = rows.to(torch.device("cpu"))
    blocks = [block for own in rows.gather(rows.blocks) for block in own]
    if share < 1:
        blocks = [{name: torch.cat([block[name] for block in blocks]) for name in blocks[0]}]
    return replace(rows, blocks=blocks, ranks=1)


def is_kept(position: np.ndarray, share: float) -> np.ndarray:
    return scramble(position, 2**32) < share * 2.0**63


def load(
    pieces: Pieces, schema: Schema, process: Process, folds: int, seed: int, folder: Path | None
) -> Loaded:
    """With a ``folder`` the blocks stay on disk there."""
    shuffler = Shuffler(schema.n_rows, seed, process, folder, schema.n_clusters)
    share = 1 if folder is None else KEPT_ROWS / schema.n_rows
    frames, hashed = [], hashlib.sha256()
    for study in pieces():
        positions = pd.RangeIndex(shuffler.seen, shuffler.seen + len(study))
        encoded = schema.encode(study)
        for column in encoded.values():
            hashed.update(np.ascontiguousarray(column).data)
        shuffler.add(encoded)
        frame = pd.concat([study.covariates, study.controls], axis=1).set_axis(positions)
        frames.append(frame.loc[is_kept(positions.to_numpy(), share)] if share < 1 else frame)
    covariates = frames[0] if len(frames) == 1 else pd.concat(frames)
    rows = shuffler.rows(folds, tuple(map(Category._make, schema.categories)))
    return Loaded(rows, covariates, hashed.hexdigest(), share)
