"""The rows that a fit keeps, and their place in the saved format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import safetensors.numpy
import torch

from ivdl_torch.inference.moments import Moments
from ivdl_torch.inference.scored import Scored
from ivdl_torch.persistence.tables import as_category, frame_bytes, read_frame
from ivdl_torch.rows import Category, Rows
from ivdl_torch.rows.columns import Finished
from ivdl_torch.rows.inputs import Inputs
from ivdl_torch.stages.splits import Splits
from ivdl_torch.study.schema import Schema

ARRAYS = "rows.safetensors"
Record = dict[str, Any]


@dataclass(frozen=True)
class Kept:
    """What a fit keeps of its rows, for one contrast. ``floored`` marks δ's floor, on all rows."""

    scored: Scored
    rows: Rows[Finished]
    splits: Splits
    linear: tuple[Moments, int]  # For OLS and 2SLS, with the number of their other coefficients.
    floored: np.ndarray
    seed: int
    # The trees' halves and the first half's effects, which are fitted when first asked for.
    halves: list[np.ndarray] = field(default_factory=list)
    inputs: Inputs | None = None  # What a trained encoder read. It is the user's own array.


class Writer:
    """Collects arrays and frames, and gives the references by which the JSON holds them."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.files: dict[str, bytes] = {}

    def array(self, values: Any) -> str:
        self.arrays[key := str(len(self.arrays))] = np.ascontiguousarray(values)
        return key

    def frame(self, frame: pd.DataFrame | None) -> Record | None:
        if frame is None:
            return None
        self.files[name := f"rows-{len(self.files)}.arrow"] = frame_bytes(frame)
        # Arrow's own categories lose intervals, periods and time zones.
        categories = {
            str(place): {"levels": self.frame(as_frame(kind.categories)), "ordered": kind.ordered}
            for place, kind in enumerate(frame.dtypes)
            if isinstance(kind, pd.CategoricalDtype)
        }
        return {"file": name, "columns": list(map(str, frame.columns)), "categories": categories}

    def contrast(self, kept: Kept) -> Record:
        rows, splits, (moments, rank) = kept.rows, kept.splits, kept.linear
        return {
            "scores": self.frame(kept.scored.scores),
            "blocks": [{k: self.array(v.numpy()) for k, v in each.items()} for each in rows.blocks],
            "count": rows.count,
            "folds": rows.folds,
            "sample": self.array(rows.sample.numpy()),
            "categories": rows.categories,
            "splits": vars(splits) | {"covariance": splits.covariance.tolist()},
            "linear": moments.to_dict() | {"rank": rank},
            "floored": self.array(kept.floored),
            "seed": kept.seed,
            "halves": [self.array(each) for each in kept.halves],
        }


def as_frame(index: pd.Index) -> pd.DataFrame:
    return index.set_names([str(level) for level in range(index.nlevels)]).to_frame(index=False)


def written_rows(contrasts: Sequence[Kept]) -> tuple[Record, dict[str, bytes]]:
    """The JSON and the files. The contrasts share the user's own columns."""
    writer, scored, inputs = Writer(), contrasts[0].scored, contrasts[0].inputs
    index = None if scored.index is None else as_frame(scored.index)
    record = {
        "positions": writer.array(scored.scores.index),
        "covariates": writer.frame(scored.covariates),
        "instruments": writer.frame(scored.instruments),
        "index": writer.frame(index),
        "is_multi_index": isinstance(scored.index, pd.MultiIndex),
        "contrasts": [writer.contrast(kept) for kept in contrasts],
    }
    if inputs is not None:
        in_use = writer.array(inputs.array[inputs.places])
        record["inputs"] = {"array": in_use, "are_whole": inputs.dtype == torch.int64}
    return record, writer.files | {ARRAYS: safetensors.numpy.save(writer.arrays)}


def read_rows(record: Record, files: Mapping[str, bytes], schemas: Sequence[Schema]) -> list[Kept]:
    """What `written_rows` wrote, for contrasts with these schemas."""
    arrays = safetensors.numpy.load(files[ARRAYS])
    positions = pd.Index(arrays[record["positions"]])

    def frame(saved: Record | None) -> Any:
        return saved and stored_frame(saved, files).reindex(range(len(positions))).set_axis(
            positions
        )

    covariates, instruments = frame(record["covariates"]), frame(record["instruments"])
    index, inputs = record["index"], record.get("inputs")
    if index is not None:
        levels = stored_frame(index, files)
        index = (
            pd.MultiIndex.from_frame(levels)
            if record.get("is_multi_index")
            else pd.Index(levels["0"])
        )
    if inputs is not None:
        array, dtype = (
            arrays[inputs["array"]],
            torch.int64 if inputs["are_whole"] else torch.float32,
        )
        inputs = Inputs(array, dtype, np.arange(len(array)))

    def contrast(saved: Record, schema: Schema) -> Kept:
        splits, linear = saved["splits"], saved["linear"]
        return Kept(
            Scored(frame(saved["scores"]), covariates, schema, index, instruments),
            read_blocks(saved, arrays),
            Splits(**splits | {"covariance": np.array(splits["covariance"])}),
            (Moments.from_dict(linear, len(linear["sums"])), linear["rank"]),
            arrays[saved["floored"]],
            saved["seed"],
            [arrays[key] for key in saved["halves"]],
            inputs,
        )

    return [contrast(*each) for each in zip(record["contrasts"], schemas, strict=True)]


def stored_frame(saved: Record, files: Mapping[str, bytes]) -> pd.DataFrame:
    frame = read_frame(files[saved["file"]])
    for place, category in saved.get("categories", {}).items():
        levels = stored_frame(category["levels"], files)["0"]
        frame[place] = as_category(frame[place], levels, category["ordered"])
    return frame.set_axis(saved["columns"], axis="columns")


def read_blocks(saved: Record, arrays: Mapping[str, np.ndarray]) -> Rows[Finished]:
    blocks = [{k: torch.from_numpy(arrays[v]) for k, v in each.items()} for each in saved["blocks"]]
    sample, categories = arrays[saved["sample"]], tuple(map(Category._make, saved["categories"]))
    ordered = np.sort(np.ascontiguousarray(sample.T))
    sizes = saved["count"], saved["folds"]
    return Rows(blocks, *sizes, torch.from_numpy(sample), ordered, categories=categories)
