"""The rows of a fit in the forms that plots need."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from ivdl_torch.errors import InputError
from ivdl_torch.inference.moments import draw_rows
from ivdl_torch.report.style import plain
from ivdl_torch.study.features import NumberColumn

if TYPE_CHECKING:
    from ivdl_torch.estimator import IVDL

SAMPLE_ROWS = 10_000  # More would smooth the histograms, and slow the report.


def sample(model: "IVDL", most: int = SAMPLE_ROWS) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Scores and covariates of some rows, drawn by their weights so that they need none."""
    scores, covariates = model.fitted_.scored.scores, model.fitted_.scored.covariates
    rows = draw_rows(scores["weight"].to_numpy(), min(most, len(scores)))
    return scores.take(rows), covariates.take(rows)


def effects_at(model: "IVDL", covariates: pd.DataFrame) -> np.ndarray:
    """The predictions for rows of a `sample`."""
    return model._kept_effects(model.fitted_.part())(covariates)


def effect_label(model: "IVDL") -> str:
    name = model.schema_.names["outcome"]
    unit = " of one unit" * bool(model.schema_.dose)
    return textwrap.fill(f"effect{unit} on {plain(model.schema_.labels.get(name, name), 40)}", 28)


def leading_columns(model: "IVDL") -> list[str]:
    """The covariates that vary, those that the effect depends on most coming first."""
    varying = set(model.schema_.covariates.sources)
    if not varying:
        raise InputError("This plot needs a covariate that varies, and the fit has none.")
    return [name for name in model.importance().index if name in varying]


@dataclass(frozen=True)
class Covariate:
    """A column as places along an axis: numbers, NaN where missing, or positions in ``levels``."""

    name: str
    kind: str
    places: np.ndarray
    levels: list[str]

    @classmethod
    def of(
        cls, model: "IVDL", covariates: pd.DataFrame, name: str, most_levels: int = 8
    ) -> "Covariate":
        """Read the column as the fit read it."""
        (part,) = model.fitted_.scored.encoder(name).parts
        values = part.read(covariates[part.name], part.name, None)
        name = model.schema_.labels.get(part.name, part.name)
        if isinstance(part, NumberColumn):
            return cls(name, part.kind, values.astype(float), [])
        labels = [*part.levels, *["(rare)"] * part._pools, *["(missing)"] * part.has_missing]
        counts = np.bincount(values[values >= 0], minlength=len(labels))
        shown = np.sort(np.argsort(-counts, kind="stable")[:most_levels])
        places = np.full(len(labels) + 1, len(shown))
        places[shown] = range(len(shown))
        levels = [labels[code] for code in shown] + ["(others)"]
        return cls(
            name, part.kind, places[values].astype(float), levels[: places[values].max() + 1]
        )

    def groups(self, count: int) -> np.ndarray:
        """A group for each level, or for each of about ``count`` equal ranges; -1 for a gap."""
        distinct = pd.unique(self.places)
        if self.levels or len(distinct) <= count:
            edges = np.sort(distinct)
        else:
            edges = np.nanquantile(self.places, np.arange(1, count) / count)
        return np.where(np.isnan(self.places), -1, np.searchsorted(edges, self.places))

    def mark(self, axis: Axis, letters: int = 12) -> None:
        """Name the axis, and mark it in the column's own terms."""
        axis.set_label_text(plain(self.name, 30) + " (days)" * (self.kind == "duration"))
        if self.levels:
            axis.set_ticks(range(len(self.levels)), [plain(text, letters) for text in self.levels])
        elif self.kind == "date":
            axis.set_major_locator(MaxNLocator(3, integer=True))
            axis.set_major_formatter(lambda day, _: str(np.datetime64(int(day), "D")))
        else:
            whole = not np.nan_to_num(self.places[:SAMPLE_ROWS] % 1).any()
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10], integer=whole))
