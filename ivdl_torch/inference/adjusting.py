"""The doubly robust score N for any outcome v that is made of a row's y and a."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logit

from ivdl_torch.groupwise import group_means
from ivdl_torch.inference.moments import quantiles
from ivdl_torch.inference.scored import Scored
from ivdl_torch.inference.spillover import projection_of

KNOTS = (0.2, 0.4, 0.6, 0.8)  # More follow a mean more closely, and fit more noise.
MOST_TERMS, MOST_CELLS = 64, 2**25  # They bound the time and the memory.
ROWS_PER_TERM = 30  # At z's rarer value. The regression is not cross-fitted, so it must be small.


class Adjuster:
    """Regresses v, at each value of z, on curves of the fitted nuisances and of the features.

    That makes up for small errors in π and removes most of the noise, with no new networks.
    """

    def __init__(self, scored: Scored) -> None:
        rows, schema = scored.scores, scored.schema
        self.z, self.omega = rows["instrument"].to_numpy(bool), rows["instrument_weight"].values
        self.weight, self.size = rows["weight"].to_numpy(), np.asarray(rows.get("tilt", 1.0))
        self.late_weight = (
            rows["late_weight"].to_numpy() if "late_weight" in rows else np.ones(len(rows))
        )
        self.stratum = rows.get("stratum")
        self.within = projection_of(scored) if schema.level_columns else None
        room = np.bincount(self.z[self.weight > 0], minlength=2).min() // ROWS_PER_TERM
        room = room if schema.covariates.width or schema.controls.width else 0
        room = 0 if self.within else room  # Curves of the nuisances would be curves of the effects.
        room = min(room, MOST_TERMS, MOST_CELLS // len(rows))
        self.terms = scaled(islice(terms(scored), room), rows)
        self.masses = np.stack([~self.z, self.z]) * self.weight * self.late_weight * self.omega
        self.sizes = np.abs(self.masses)  # At a cutoff some are negative.
        squares = np.stack([self.terms.T * size @ self.terms for size in self.sizes])
        self.inverses = np.linalg.pinv(squares, 1e-9, hermitian=True)

    def mean_scores(self, values: np.ndarray) -> np.ndarray:
        """Shape ``(2, rows)``. The means are those of v had everyone had each value of z."""
        values = self.within.residuals(values.astype(float)) if self.within else values
        fits = self.fitted(self.sizes * values)
        error = values - np.where(self.z, fits[1], fits[0])
        if self.stratum is not None:
            level = group_means(error, self.stratum, self.weight)
            fits, error = fits + level, error - level
        return self.size * fits + np.stack([~self.z, self.z]) * self.omega * error

    def score(self, values: np.ndarray) -> np.ndarray:
        """N[v], weighted as the LATE's scores are."""
        zero, one = self.mean_scores(values)
        return self.late_weight * (one - zero)

    def implied_weights(self) -> np.ndarray:
        """The h for which the weighted sum of N[v] is h · v, whatever v."""
        everyone = self.weight * self.late_weight * self.size
        zero, one = self.masses + self.sizes * self.fitted(everyone - self.masses)
        return one - zero

    def fitted(self, weighted: np.ndarray) -> np.ndarray:
        """The regression at each value of z, from its weighted values of shape ``(2, rows)``."""
        return np.einsum("aij,aj->ai", self.inverses, weighted @ self.terms) @ self.terms.T


def terms(scored: Scored) -> Iterator[ArrayLike]:
    """Curves of the fitted nuisances, and then of the features: the most useful ones first."""
    rows, encoder = scored.scores, scored.encoder(list(scored.covariates))
    mean, uptake = ((rows[f"{name}_0"] + rows[f"{name}_1"]) / 2 for name in ("outcome", "uptake"))
    odds, mean = logit(rows["propensity"]), mean - mean.median()
    bends = [mean.clip(lower=knot) - knot for knot in quantiles(rows, mean, KNOTS)]
    yield from (mean, uptake, odds, rows["compliance"], mean * uptake, *bends)
    yield from (rows["outcome_1"] - rows["outcome_0"], odds**2, odds * mean)
    yield from (bend * uptake for bend in bends)
    # The logarithmic tails keep a few rows from deciding a slope.
    features = np.arcsinh(encoder.transform(scored.covariates, warn=False)).T
    yield from features
    yield from (each.clip(min=0) for each in features if each.min() < 0 < each.max())


def scaled(columns: Iterable[ArrayLike], rows: pd.DataFrame) -> np.ndarray:
    """Shape ``(rows, terms)``: the constant, and the columns that vary, standardised."""
    arrays = (np.asarray(column, float) for column in columns)
    varying = [(each - each.mean()) / each.std() for each in arrays if np.ptp(each) > 0]
    return np.column_stack([np.ones(len(rows)), *varying])
