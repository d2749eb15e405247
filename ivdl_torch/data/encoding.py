"""Turns a table of covariates into the matrix that the learners see."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.data.columns import CategoryColumn, Column, NumberColumn, row_blocks
from ivdl_torch.data.inputs import as_frame, describe
from ivdl_torch.errors import InputError, IVDLWarning, suggestion


@dataclass(frozen=True)
class Encoder:
    """The encoding of the covariates or of the controls.

    Numbers become ``(x - center) / scale`` and categories 0/1 features. A column that never
    varied gets no feature. ``numbered`` says that the columns came without names.
    """

    parts: tuple[Column, ...] = ()
    role: str = "covariate"
    numbered: bool = False

    @property
    def columns(self) -> list[str]:
        return [part.name for part in self.parts]

    @property
    def feature_names(self) -> list[str]:
        return [name for part in self.parts for name, _, _ in part.features]

    @property
    def sources(self) -> list[str]:
        """The column behind each feature."""
        return [part.name for part in self.parts for _ in part.features]

    @property
    def width(self) -> int:
        return len(self.sources)

    @property
    def center(self) -> np.ndarray:
        return np.array([center for part in self.parts for _, center, _ in part.features])

    @property
    def scale(self) -> np.ndarray:
        return np.array([scale for part in self.parts for _, _, scale in part.features])

    def transform(self, X: Any, *, warn: bool = True) -> np.ndarray:
        """The float32 features, ``(rows, width)``. Warns of unseen levels and far-out values."""
        frame = self.select(X)
        notes: list[str] = []
        values = [
            part.read(frame[part.name], describe(self.role, part.name), notes if warn else None)
            for part in self.parts
        ]
        edges = np.cumsum([0, *(len(part.features) for part in self.parts)])
        features = np.empty((len(frame), edges[-1]), dtype=np.float32)
        strange = set()
        for rows in row_blocks(len(frame)):
            block = np.zeros(features[rows].shape[::-1], dtype=np.float32)
            for place, part in enumerate(self.parts):
                if part.write(values[place][rows], block[edges[place] : edges[place + 1]]):
                    strange.add(place)
            features[rows] = block.T
        for place, part in enumerate(self.parts):
            if place in strange and isinstance(part, NumberColumn):
                part.check(values[place], describe(self.role, part.name), notes)
        for note in notes if warn else []:
            warnings.warn(note, IVDLWarning, stacklevel=3)
        return features

    def select(self, X: Any) -> pd.DataFrame:
        """The raw columns of ``X`` in training's order and under training's names."""
        wanted = self.columns
        if X is None and not wanted:
            return pd.DataFrame(index=range(1))
        if X is None:
            raise InputError(f"The model needs its {self.role}s: {', '.join(wanted[:20])}.")
        prefix = "x" if self.role == "covariate" else self.role
        frame = as_frame(X, "X", prefix)
        if not wanted or (len(frame) == 0 and frame.shape[1] <= 1):
            return pd.DataFrame(index=frame.index, columns=wanted)
        names = list(frame.columns)
        if self.numbered and all(name.isdigit() for name in names):
            names = [prefix + name for name in names]
        unnamed = names == [str(place) for place in range(len(names))] or self.numbered
        if frame.attrs.get("numbered") or (unnamed and set(wanted).isdisjoint(names)):
            if len(names) != len(wanted):
                raise InputError(
                    f"The model was trained on {len(wanted)} {self.role}s, but these data have "
                    f"the shape {frame.shape}. Give a row per case and a column per {self.role}."
                )
        elif names != wanted:
            frame = frame.iloc[:, self._places(names)]
        return frame.set_axis(wanted, axis="columns")

    def _places(self, names: list[str]) -> list[int]:
        """Where each column is among ``names``: as spelt, or else up to case and stray spaces."""
        exact: dict[str, list[int]] = {}
        loose: dict[str, list[int]] = {}
        for place, name in enumerate(names):
            exact.setdefault(name, []).append(place)
        spare = sorted(set(names) - set(self.columns))
        for name in spare:
            loose.setdefault(name.strip().casefold(), []).extend(exact[name])
        found = {
            name: exact.get(name) or loose.get(name.strip().casefold(), []) for name in self.columns
        }
        if absent := [name for name, places in found.items() if not places]:
            raise InputError(
                f"The data lack the {self.role}{'s' * (len(absent) > 1)} "
                f"{', '.join(map(repr, absent[:20]))}.{suggestion(absent[0], spare)}"
            )
        if twice := [name for name, places in found.items() if len(places) > 1]:
            raise InputError(f"The data have more than one column named {twice[0]!r}.")
        return [places[0] for places in found.values()]

    def to_dict(self) -> dict[str, Any]:
        return {**asdict(self), "parts": [asdict(part) for part in self.parts]}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Encoder":
        parts = tuple(
            CategoryColumn(**part) if part["kind"] == "category" else NumberColumn(**part)
            for part in saved["parts"]
        )
        return cls(**{**saved, "parts": parts})
