"""Rows of any shape, such as images, which stay where they are and are read a few at a time."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ivdl_torch.errors import InputError

# Rows and values that an encoder reads at once. More would take more memory.
MOST_ROWS, MOST_VALUES = 1024, 2**21


@dataclass(frozen=True)
class Inputs:
    """An array, perhaps mapped from a file. ``places`` says which of its rows are in use."""

    array: np.ndarray
    dtype: torch.dtype
    places: np.ndarray

    @classmethod
    def of(cls, X: Any, encoder: nn.Module) -> Self:
        """Whole numbers stay whole only if the encoder needs them so, as it does token ids."""
        if hasattr(X, "columns"):
            raise InputError(
                "An encoder reads X by position, so a frame's index and names would be ignored. "
                "Give X.to_numpy(), or give the frame as controls."
            )
        if isinstance(X, Tensor):
            X = (X.float() if X.dtype == torch.bfloat16 else X).detach().cpu().numpy()
        array = np.asarray(X)
        if array.ndim < 2 or array.dtype.kind not in "biuf":
            raise InputError(
                "With an encoder, X must be an array of numbers with the rows first, and not one "
                f"of {array.dtype} with the shape {array.shape}. Give other columns as controls."
            )
        trial = copy.deepcopy(encoder).to("cpu", torch.float32).eval()
        for dtype in [torch.float32] + [torch.int64] * (array.dtype.kind in "iu"):
            inputs = cls(array, dtype, np.arange(len(array)))
            if not len(array) or (fault := fault_of(trial, inputs[inputs.places[:3]])) is None:
                return inputs
        raise InputError(
            f"encoder must map rows of the shape {array.shape[1:]} to vectors: {fault}"
        )

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, rows: Any) -> Tensor:
        places = self.places[rows]
        values = self.array[places].astype(np.int64 if self.dtype == torch.int64 else np.float32)
        if not (is_finite := np.isfinite(values).reshape(*places.shape, -1).all(-1)).all():
            raise InputError(f"X is missing or infinite in its row {places[~is_finite][0]:,}.")
        return torch.from_numpy(values)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @property
    def chunk_rows(self) -> int:
        return max(min(MOST_VALUES // max(math.prod(self.array.shape[1:]), 1), MOST_ROWS), 1)

    def chunks(self) -> Iterator[Tensor]:
        size = self.chunk_rows
        return (self[start : start + size] for start in range(0, len(self), size))


def fault_of(encoder: nn.Module, rows: Tensor) -> str | None:
    try:
        with torch.no_grad(), torch.random.fork_rng([]):
            vectors = encoder(rows)
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        return f"it failed with {error}"
    if not isinstance(vectors, Tensor) or vectors.shape[:1] != rows.shape[:1]:
        return f"for {len(rows)} rows it gave {getattr(vectors, 'shape', type(vectors).__name__)}."
    return None
