"""A sample of the rows on the host, in two halves, for quick looks at a fit's errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import torch
from scipy.special import ndtri, stdtr
from torch import Tensor

from ivdl_torch.learners.boosting import thread_pools
from ivdl_torch.rows import Column, Kind, Regression, Rows
from ivdl_torch.rows.columns import Targeted
from ivdl_torch.rows.jobs import share_out
from ivdl_torch.rows.shuffle import scramble

# The sample's bounds. More rows find fainter patterns, which matter only in larger studies.
LEAST_ROWS, EVERY, MOST_ROWS, MOST_CELLS = 2**16, 8, 2**18, 2**23

# From features to guesses of shape (rows, errors).
Guess = Callable[[np.ndarray], np.ndarray]
# From features, errors of shape (rows, errors) and weights.
Probe = Callable[[np.ndarray, np.ndarray, np.ndarray], Guess]


@dataclass(frozen=True)
class Sample:
    """Some of the ``rows``, the same on all ranks. ``unit`` numbers the clusters."""

    features: np.ndarray
    values: np.ndarray
    weight: np.ndarray
    unit: np.ndarray
    rows: Rows

    @classmethod
    def of(cls, rows: Rows[Kind], values: Callable[[Kind], Tensor]) -> Self | None:
        """With ``values`` of shape ``(rows, any)``, or ``None`` if there are no two halves."""
        width = rows.sample.shape[1]
        count = min(max(LEAST_ROWS, rows.count // EVERY), MOST_ROWS, MOST_CELLS // width)
        unit: Column = "cluster" if "cluster" in rows.blocks[0] else "position"
        names: list[Column] = ["features", "target", "weight", unit]
        columns = rows.head(count).view(lambda block: {"target": values(block)}).collect(names)
        columns = {name: column[columns["weight"] > 0] for name, column in columns.items()}
        units = np.unique(scramble(columns[unit], 0), return_inverse=True)[1]
        if not units.any():
            return None
        weight = columns["weight"] / columns["weight"].mean(dtype=float)
        given = columns["features"], columns["target"].astype(float), weight, units
        return cls(*given, rows)

    @property
    def halves(self) -> list[np.ndarray]:
        return [self.unit % 2 == half for half in (0, 1)]

    def regression(self, target: np.ndarray, folds: int = 2) -> Regression:
        """For any learner, in this process alone."""
        floats = {"features": self.features, "target": target, "weight": self.weight}
        block = {name: torch.from_numpy(each).float() for name, each in floats.items()}
        block["position"], unit = torch.arange(len(target)), torch.from_numpy(self.unit)
        block |= {"fold": (unit % folds).to(torch.int8), "instrument": unit < 0}
        block |= {"cluster": unit} if "cluster" in self.rows.blocks[0] else {}
        alone = replace(self.rows, blocks=[block], views=(), ranks=1, one_way=False)
        alone = replace(alone, count=len(target), folds=folds, sample=self.rows.sample.cpu())
        return alone.gaining(Targeted)

    def first_fold(self, folds: int) -> Self:
        """The rows that `regression` puts in it."""
        own = self.unit % folds == 0
        columns = self.features[own], self.values[own], self.weight[own] / self.weight[own].mean()
        return type(self)(*columns, self.unit[own] // folds, self.rows)

    def learn(self, probe: Probe, errors: np.ndarray) -> Guess:
        """A function from features, row for row like the sample's, to the other half's guesses."""
        fits = [(self._without(half, probe, errors), half) for half in self.halves]
        return lambda features: self._joined([fit(features[half]) for fit, half in fits])

    def guesses(self, probes: Sequence[Probe], errors: np.ndarray) -> list[np.ndarray]:
        """What each probe, once it has learnt, makes of the sample's own features."""

        def job(probe: Probe, half: np.ndarray) -> np.ndarray:
            return self._without(half, probe, errors)(self.features[half])

        jobs = [partial(job, probe, half) for probe in probes for half in self.halves]
        thread_pools()  # Its first use looks through the libraries, which threads must not.
        parts = share_out(jobs, self.rows.ranks)
        return [self._joined(parts[first : first + 2]) for first in range(0, len(parts), 2)]

    def _without(self, half: np.ndarray, probe: Probe, errors: np.ndarray) -> Guess:
        return probe(self.features[~half], errors[~half], self.weight[~half])

    def _joined(self, by_half: list[np.ndarray]) -> np.ndarray:
        joined = np.empty((len(self.unit), by_half[0].shape[1]))
        for half, values in zip(self.halves, by_half, strict=True):
            joined[half] = values
        return joined

    def mean(self, values: np.ndarray) -> float:
        return float(np.mean(self.weight * values))

    def stderr(self, values: np.ndarray) -> float:
        """Of their mean."""
        sums = np.bincount(self.unit, self.weight * (values - self.mean(values)))
        return float(np.linalg.norm(sums) / len(values) * (1 + 1 / self.unit.max()) ** 0.5)

    def score(self, values: np.ndarray) -> float:
        """The mean's t statistic, as the normal score with the same tail: clusters may be few."""
        mean = self.mean(values)
        t = abs(mean) / (self.stderr(values) or np.inf)
        return float(np.sign(mean) * min(t, -ndtri(stdtr(self.unit.max(), -t))))
