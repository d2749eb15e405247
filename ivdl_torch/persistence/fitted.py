"""The state of a fitted model, and the part of it that is saved."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import nn

from ivdl_torch import __version__
from ivdl_torch.errors import InputError
from ivdl_torch.inference.moments import Moments
from ivdl_torch.inference.scored import Scored
from ivdl_torch.inference.summary import Summary
from ivdl_torch.inference.totals import Totals
from ivdl_torch.nn.effect import EffectNetwork
from ivdl_torch.persistence.folder import read_model, reading, write_model
from ivdl_torch.persistence.parameters import plain_parameters
from ivdl_torch.rows import Rows
from ivdl_torch.rows.columns import Finished
from ivdl_torch.stages.splits import Splits
from ivdl_torch.study.schema import Schema


@dataclass(frozen=True)
class Kept:
    """What a fit leaves that is not saved. ``floored`` marks δ's floor, on all the rows."""

    scored: Scored
    rows: Rows[Finished]
    splits: Splits
    linear: tuple[Moments, int]  # For OLS and 2SLS, with the number of their other coefficients.
    floored: np.ndarray
    seed: int
    # The trees' halves and the first half's effects, which are fitted when first asked for.
    halves: list[np.ndarray] = field(default_factory=list)


@dataclass(frozen=True)
class Fitted:
    """Everything that a model knows."""

    parameters: dict[str, Any]  # The arguments of `IVDL`, as they were at the fit.
    schema: Schema
    network: EffectNetwork
    totals: Totals
    summary: Summary
    history: dict[str, list[dict[str, float]]]  # The held-out losses of each network.
    reading: dict[str, Any] | None = None  # How the train command read its file.
    kept: Kept | None = None

    @property
    def scores(self) -> pd.DataFrame | None:
        return None if self.kept is None else self.scored.scores

    @property
    def covariates(self) -> pd.DataFrame | None:
        return None if self.kept is None else self.scored.covariates

    @property
    def scored(self) -> Scored:
        if self.kept is None:
            raise InputError(
                "A loaded model holds no rows, so it gives only the overall averages. Ask this of "
                "the model that fit returned, or fit again."
            )
        return self.kept.scored


def write_fitted(fitted: Fitted, folder: Path, overwrite: bool) -> None:
    content = {
        "version": __version__,
        "parameters": plain_parameters(fitted.parameters),
        **{name: getattr(fitted, name).to_dict() for name in ("schema", "totals", "summary")},
        "history": fitted.history,
        "reading": fitted.reading,
    }
    write_model(folder, content, fitted.network, overwrite)


def read_fitted(folder: Path, module: nn.Module | None, trusted: Sequence[str]) -> Fitted:
    saved, network = read_model(folder, module, trusted)
    with reading(folder):
        schema, totals = Schema.from_dict(saved["schema"]), Totals.from_dict(saved["totals"])
        rest = Summary.from_dict(saved["summary"]), saved["history"], saved["reading"]
        return Fitted(saved["parameters"], schema, network, totals, *rest)
