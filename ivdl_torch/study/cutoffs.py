"""A pass over a study with a cutoff, which chooses the window of rows that the fit will see."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ivdl_torch.errors import InputError
from ivdl_torch.study.bandwidth import Side, Sides, best_bandwidth, ratio
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.inputs import column_of
from ivdl_torch.study.roles import Pieces, Study
from ivdl_torch.study.shares import Readers
from ivdl_torch.study.tally import StudyTally
from ivdl_torch.study.treatments import doses_of

BINS = 500  # On each side. More would follow a narrow window more closely, and take longer.
ROWS_PER_FEATURE = 20  # With fewer, a regression on the covariates would take the noise away too.
# The plots' points on each side, the least rows in each, and how many bandwidths they span.
POINTS, POINT_ROWS, SHOWN = 15, 20, 3
MULTIPLES = (0.5, 0.75, 1, 1.25, 1.5, 2)  # Of the bandwidth, at which the estimate is plotted.


@dataclass(frozen=True)
class Bins:
    """Narrow ranges of the running variable, in rising order. None spans the cutoff.

    Attributes:
        means: Of the distance from the cutoff, the net outcome, the treatment and the outcome.
    """

    rows: np.ndarray
    weight: np.ndarray
    means: np.ndarray
    squares: np.ndarray

    @property
    def sides(self) -> Sides:
        def side(own: np.ndarray) -> Side:
            means = self.means[own]
            return Side(abs(means[:, 0]), self.weight[own], means[:, 1:3], self.squares[own])

        is_above = self.means[:, 0] >= 0
        return side(np.flatnonzero(~is_above)[::-1]), side(np.flatnonzero(is_above))

    def points(self, span: float) -> Iterator[list[float]]:
        """The ``means`` of wider bins with about equally many rows, within a distance."""
        distance = self.means[:, 0]
        for is_on_side in (distance < 0, distance >= 0):
            own = np.flatnonzero(is_on_side & (abs(distance) <= span))
            rows = self.rows[own]
            count = min(POINTS, rows.sum() // POINT_ROWS)
            group = (count * (rows.cumsum() - rows / 2) // rows.sum()) if count else own[:0]
            for each in np.unique(group):
                bins = own[group == each]
                yield np.average(self.means[bins], 0, self.weight[bins]).tolist()


def choose_window(
    pieces: Pieces,
    tally: StudyTally,
    given: float | None,
    treated_value: object,
    readers: Readers | None,
) -> dict[str, Any]:
    """The summary's ``cutoff``, from the whole study. A bandwidth is chosen unless ``given``."""
    assert tally.cutoff is not None
    amounts = net_amounts(tally, treated_value)
    distance = tally.sample["layout"]["distance"].to_numpy()
    bins = count_bins(pieces, bin_edges(distance), amounts, readers)
    for side, where in zip(bins.sides, ("below", "at or above"), strict=True):
        if len(side.distance) < 3:
            subject = tally.subjects["running"]
            raise InputError(
                f"{subject} has too few values {where} the cutoff, {len(side.distance)}, to follow "
                "its trend: each side needs three.",
                column=column_of(subject),
            )
    quartiles = np.subtract(*np.quantile(distance, [0.75, 0.25]))
    spread = min(distance.std(), quartiles / 1.349 or np.inf)
    bandwidth = float(given or best_bandwidth(bins.sides, spread, tally.n_rows))
    is_whole = not tally.n_incomplete  # Otherwise the bins hold stand-ins for the outcome.
    points = [
        {
            "running": tally.cutoff + at,
            "treatment": treatment,
            "outcome": outcome if is_whole else None,
        }
        for at, _, treatment, outcome in bins.points(SHOWN * bandwidth)
    ]
    return {
        "at": tally.cutoff,
        "bandwidth": bandwidth,
        "is_chosen": given is None,
        "rows_given": int(bins.rows.sum()),
        "points": points,
        "by_bandwidth": list(by_bandwidth(bins.sides, bandwidth)) if is_whole else [],
    }


def by_bandwidth(sides: Sides, chosen: float) -> Iterator[dict[str, float]]:
    """The local quadratic estimate at each bandwidth that leaves enough values for one."""
    for bandwidth in (multiple * chosen for multiple in MULTIPLES):
        if all(side.distance[2] < bandwidth for side in sides):
            value, stderr = ratio(sides, 2, bandwidth)
            if np.isfinite(stderr):
                yield {"bandwidth": bandwidth, "value": value, "stderr": stderr}


def bin_edges(distance: np.ndarray) -> np.ndarray:
    """Quantiles on each side of a sample. A value that many rows share gets a bin to itself."""
    shares = np.arange(BINS) / BINS
    sides = (own for own in (distance[distance < 0], distance[distance >= 0]) if len(own))
    edges = [np.quantile(own, shares, method="higher") for own in sides]
    return np.unique(np.concatenate([[0], *edges]))


def net_amounts(tally: StudyTally, treated_value: object) -> Callable[[Study], np.ndarray]:
    """The function that gives a piece's outcome net of the covariates, and its treatment."""
    labels = None if tally.dose else tally.treatment.labels(treated_value)
    encoders = [tally.encoder(role, notes=[]) for role in ("covariate", "control")]
    if ROWS_PER_FEATURE * sum(each.width for each in encoders) > len(tally.sample["roles"]):
        encoders = [Encoder(), Encoder()]

    def features(*tables: Any) -> np.ndarray:
        pairs = zip(encoders, tables, strict=True)
        return np.hstack([encoder.transform(table, warn=False) for encoder, table in pairs])

    use = tally.sample["layout"]["weight"].to_numpy() > 0
    distance = tally.sample["layout"]["distance"].to_numpy()[use]
    trend = np.vander(distance / abs(distance).max(initial=1e-300), 4)
    known = features(tally.sample["covariate"][use], tally.sample["control"][use])
    regressors = np.hstack([known, trend, trend * (distance >= 0)[:, None]])
    outcome = tally.sample["roles"]["outcome"].to_numpy()[use] - tally.outcome_mean
    slopes = np.linalg.lstsq(regressors, outcome, 1e-6)[0][: known.shape[1]]

    def amounts(study: Study) -> np.ndarray:
        explained = tally.outcome_mean + features(study.covariates, study.controls) @ slopes
        taken = labels.encode(study.treatment) if labels else doses_of(study)
        return np.column_stack([study.outcome.to_numpy() - explained, taken])

    return amounts


def count_bins(
    pieces: Pieces,
    edges: np.ndarray,
    amounts: Callable[[Study], np.ndarray],
    readers: Readers | None,
) -> Bins:
    sums = np.zeros((len(edges) + 1, 15))
    for study in filter(len, pieces()):
        use = study.weights > 0
        weight, copies, distance = study.weights[use], study.copies[use], study.distance[use]
        terms = np.column_stack([np.ones(len(weight)), amounts(study)[use]])
        averaged = [distance, *terms.T[1:], study.outcome.to_numpy()[use]]
        products = (weight**2 / copies * one * other for one in terms.T for other in terms.T)
        columns = [copies, weight, *(weight * each for each in averaged), *products]
        place = np.searchsorted(edges, distance, side="right")
        sums += np.column_stack([np.bincount(place, each, len(sums)) for each in columns])
    sums = np.sum(readers.gather(sums), axis=0) if readers else sums
    rows, weight, totals, squares = np.split(sums[sums[:, 1] > 0], [1, 2, 6], axis=1)
    return Bins(rows[:, 0], weight[:, 0], totals / weight, squares.reshape(-1, 3, 3))
