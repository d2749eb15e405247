"""Encode a study into shuffled blocks, and take back those that the fitted model keeps."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ivdl_torch.design import Design
from ivdl_torch.rows import Category, Kind, Rows
from ivdl_torch.rows.devices import Process
from ivdl_torch.rows.inputs import Inputs
from ivdl_torch.rows.messages import gather, gather_on_first
from ivdl_torch.rows.shuffle import Arrays, Shuffler, scramble
from ivdl_torch.rows.storage import on_host
from ivdl_torch.study.roles import Pieces
from ivdl_torch.study.tally import StudyTally

# All that a streamed or shared fit holds in memory for its diagnostics.
KEPT_ROWS = 250_000
SMALL_STRATUM = 1000  # Strata up to this size are kept whole, so that their rows can be compared.


@dataclass(frozen=True)
class Loaded:
    """The rows, and of those that are kept the columns to group by, and a general instrument."""

    rows: Rows
    covariates: pd.DataFrame
    instruments: pd.DataFrame
    digest: str
    is_kept: Callable[[Mapping[str, Any]], np.ndarray] | None  # If not all are.
    inputs: Inputs | None = None  # What a trained encoder reads.


def kept_rows(rows: Rows[Kind], loaded: Loaded, first_only: bool) -> Rows[Kind] | None:
    """The kept rows of every rank, on the host. With ``first_only`` the other ranks get none."""
    own, is_kept = [], loaded.is_kept
    for block in rows.blocks:
        marks: Any = slice(None) if is_kept is None else torch.from_numpy(is_kept(block))
        own.append({name: column[marks] for name, column in on_host(block).items()})
    gathered = (gather_on_first if first_only else gather)(own, rows.ranks)
    if not (blocks := [block for each in gathered for block in each]):
        return None
    if is_kept:
        blocks = [{name: torch.cat([block[name] for block in blocks]) for name in blocks[0]}]
    count = sum(len(block["position"]) for block in blocks)
    return replace(rows, blocks=blocks, count=count, ranks=1, sample=rows.sample.cpu(), views=())


def sampled(key: str, share: float, columns: Mapping[str, Any]) -> np.ndarray:
    return scramble(torch.as_tensor(columns[key]).cpu().numpy(), 2**32) < share * 2.0**63


def load(
    pieces: Pieces,
    design: Design,
    tally: StudyTally,
    process: Process,
    folds: int,
    seed: int,
    folder: Path | None,
) -> Loaded:
    """With a ``folder`` the blocks stay on disk there.

    If the ``tally`` was merged from the ranks' shares, the pieces are this rank's.
    """
    schema, strata, n_instruments = design.schema, tally.strata, len(design.instrument.columns)
    shuffler = Shuffler(schema.n_rows, seed, process, folder, schema.n_clusters)
    is_kept = None
    if (folder or process.ranks > 1) and schema.n_rows > KEPT_ROWS:
        is_small = strata and strata.table["rows"].max() <= SMALL_STRATUM
        key = "stratum" if is_small else schema.unit_column or "position"
        is_kept = partial(sampled, key, KEPT_ROWS / schema.n_rows)
    frames, hashed, readers = [], hashlib.sha256(), len(tally.starts)
    named = [*schema.covariates.columns, *schema.controls.columns]

    def encoded_pieces(n_rows: int, n_given: int) -> Iterator[Arrays]:
        for study in pieces():
            encoded = schema.encode(study) | (strata.encode(study) if strata else {})
            encoded |= {} if study.source is None else {"row": n_given + study.source}
            encoded |= tally.fixed_effects.encode(study) if tally.fixed_effects else {}
            if schema.learners_cluster:
                encoded["cluster"] = encoded[schema.learners_cluster]
            for column in encoded.values():
                hashed.update(np.ascontiguousarray(column).data)
            encoded["position"] = np.arange(n_rows, n_rows + len(study))
            instruments = study.instruments.iloc[:, :n_instruments]
            absorbed = study.absorbed.drop(columns=named, errors="ignore")
            frame = pd.concat([study.covariates, study.controls, absorbed, instruments], axis=1)
            frame.index = pd.RangeIndex(n_rows, n_rows + len(study))
            frames.append(frame.loc[is_kept(encoded)] if is_kept else frame)
            n_rows, n_given = n_rows + len(study), n_given + study.n_given
            yield encoded

    if readers > 1:
        shuffler.deal_shares(encoded_pieces(*tally.starts[process.rank]))
    else:
        shuffler.deal(encoded_pieces(0, 0))
    frames = [frame for share in gather(frames, readers) for frame in share]
    digest = "".join(gather(hashed.hexdigest(), readers))
    table = frames[0] if len(frames) == 1 else pd.concat(frames)
    width = table.shape[1] - n_instruments
    rows = shuffler.rows(folds, tuple(map(Category._make, schema.categories)))
    return Loaded(rows, table.iloc[:, :width], table.iloc[:, width:], digest, is_kept)
