"""Turns a table of covariates into the matrix that the learners see."""

import warnings
from dataclasses import asdict, dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.cautions import Caution
from ivdl_torch.errors import InputError, IVDLWarning, suggestion
from ivdl_torch.study.features import LARGE_SHARE, CategoryColumn, NumberColumn, Part, row_blocks
from ivdl_torch.study.inputs import as_frame, describe


@dataclass(frozen=True)
class Encoder:
    """The encoding of the covariates or of the controls.

    Numbers become ``(x - center) / scale`` and categories 0/1 features. A column that never
    varied gets no feature. ``numbered`` says that the columns came without names.
    """

    parts: tuple[Part, ...] = ()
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

    @property
    def categories(self) -> list[tuple[int, int, int]]:
        """``(start, common, rare)`` for each category whose levels are numbered.

        Its ``common`` levels have the features from ``start`` on. The next is its "is rare"
        feature, which runs from 0 to ``rare`` when levels are numbered; it has none if that is 0.
        """
        return [
            (start, len(part.levels), part.n_rare_values)
            for start, part in zip(self._edges[:-1], self.parts, strict=True)
            if isinstance(part, CategoryColumn) and part.rare_numbered
        ]

    @property
    def rare_levels(self) -> dict[str, list[str]]:
        """Each category's numbered levels, in the order of their numbers."""
        categories = (part for part in self.parts if isinstance(part, CategoryColumn))
        return {part.name: part.rare for part in categories if part.rare_numbered and part.rare}

    @property
    def _edges(self) -> list[int]:
        """Where each column's features start, and where the last one's end."""
        return [0, *accumulate(len(part.features) for part in self.parts)]

    def pooling_notes(self) -> list[str]:
        """Warnings for a learner that sees only the common levels."""
        return [
            Caution(
                "rare_levels",
                f"{describe(self.role, part.name)} has many rare levels: {part.pooled_share:.0%} "
                "of its rows are pooled into one level"
                + f", beside the {len(part.levels)} commonest" * bool(part.levels)
                + ".",
                "Group the levels yourself, or use the default learners, which learn every level.",
                [part.name],
            )
            for part in self.parts
            if isinstance(part, CategoryColumn) and part.pooled_share > LARGE_SHARE
        ]

    def transform(self, X: Any, *, warn: bool = True, numbered_levels: bool = False) -> np.ndarray:
        """The float32 features, ``(rows, width)``. Warns of unseen levels and far-out values.

        With ``numbered_levels``, an "is rare" feature holds 2 plus the level's place in ``rare``,
        or 1 for a level that has no number. Clamping it at 1 gives the default features.
        """
        frame = self.select(X)
        notes: list[str] = []
        heard = notes if warn else None
        values = [
            part.read(frame[part.name], describe(self.role, part.name), heard, numbered_levels)
            for part in self.parts
        ]
        edges = self._edges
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
