"""From a config's ``data`` section to the study that it describes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from ivdl_torch.commands.config import FILE_KEYS, MAIN_ROLES, Data
from ivdl_torch.commands.rules import Survey, columns_to_survey, kept_rows, matches, survey
from ivdl_torch.data.files import read_pieces, read_table
from ivdl_torch.data.study import Study, gather_study
from ivdl_torch.datasets import load_frame
from ivdl_torch.errors import InputError, suggestion

TYPED_FORMATS = (".parquet", ".pq", ".feather", ".arrow")


class Source:
    """A config's table, which can be gone through any number of times."""

    def __init__(self, data: Data, random_state: int) -> None:
        self.data = data
        self._whole = None
        if data.dataset:
            self._whole = _built_in(data, random_state)
        elif not data.stream:
            self._whole = read_table(str(data.path), **self._how_to_read(data.columns()))
        self._stamp = self._last_changes()
        self._reading = None
        ruled = columns_to_survey(data)
        self.survey = survey(self._frames(ruled), data) if ruled else Survey()

    def reading(self) -> dict[str, Any]:
        """What the predict command needs to read the covariates of a file as these were read."""
        return {"columns": self._reading, "id": self.data.id}

    def studies(self) -> Iterator[Study]:
        frames = self._frames(self.data.columns())
        return (self._study(kept_rows(frame, self.data)) for frame in frames)

    def rows_used(self) -> Iterator[pd.DataFrame]:
        """The rows that the studies hold, indexed by their position in the table."""
        for frame in self._frames(self.data.columns()):
            rows = kept_rows(frame, self.data)
            kept = self._study(rows).kept if self.data.drop_missing else None
            yield rows if kept is None else rows[kept]

    def _frames(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        start = 0
        for frame in self._pieces(columns) if self._whole is None else [self._whole]:
            self._reading = frame.attrs.get("reading")
            yield frame.set_axis(pd.RangeIndex(start, start + len(frame)))
            start += len(frame)

    def _pieces(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        rows = piece_rows(self.data.columns())
        yield from read_pieces(str(self.data.path), rows=rows, **self._how_to_read(columns))
        if self._last_changes() != self._stamp:
            raise InputError(f"{self.data.path} changed while it was being read. Run again.")

    def _last_changes(self) -> list[tuple[Path, int]]:
        path = Path(self.data.path or "")
        files = sorted([path, *path.rglob("[!._]*")]) if self.data.stream else []
        return [(file, file.stat().st_mtime_ns) for file in files if file.is_file()]

    def _how_to_read(self, columns: list[str]) -> dict[str, Any]:
        data = self.data
        features = [*map(data.column, MAIN_ROLES), *data.covariates, *data.controls]
        labels = [name for name in (data.id, data.cluster) if name not in features]
        return {
            "columns": columns,
            "categorical": [*data.categorical, *read_as_text(labels, Path(str(data.path)))],
            "missing_values": data.missing_values,
            **{key: getattr(data, key) for key in FILE_KEYS},
        }

    def _study(self, frame: pd.DataFrame) -> Study:
        data, propensity = self.data, self.data.instrument_propensity
        return gather_study(
            frame[data.covariates],
            self._role(frame, "outcome"),
            treatment=self._role(frame, "treatment"),
            instrument=self._role(frame, "instrument"),
            controls=frame[data.controls],
            sample_weight=frame.get(data.weight),
            groups=frame.get(data.cluster),
            instrument_propensity=frame[propensity] if isinstance(propensity, str) else propensity,
            drop_missing=data.drop_missing,
        )

    def _role(self, frame: pd.DataFrame, role: str) -> pd.Series:
        rule, series = getattr(self.data, role), frame[self.data.column(role)]
        if isinstance(rule, str) or (role == "treatment" and self.survey.treated_value is not None):
            return series
        test = f"> {rule['above']}" if "above" in rule else f"= {rule['value']}"
        met = pd.Series(matches(series, rule, role), frame.index, name=f"{series.name} {test}")
        return met.astype("Int8")


def piece_rows(columns: list[str]) -> int:
    """Rows in a piece, so that a wide table takes no more memory than a narrow one."""
    return 2**22 // max(len(columns), 32)


def read_as_text(labels: list[str | None], path: Path) -> list[str]:
    """The ids to keep as written. In a file whose columns have types, they keep their type."""
    typed = path.is_dir() or path.suffix.lower() in TYPED_FORMATS
    return [] if typed else [name for name in labels if name is not None]


def _built_in(data: Data, random_state: int) -> pd.DataFrame:
    frame = load_frame(str(data.dataset), data.rows, random_state)
    for name in data.columns():
        if name not in frame:
            hint = suggestion(name, frame.columns) or f" It has {', '.join(frame.columns)}."
            raise InputError(f"The dataset {data.dataset} has no column {name!r}.{hint}")
    return frame.astype(dict.fromkeys(data.categorical, "category"))
