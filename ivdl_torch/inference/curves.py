"""The bends of a dose-response curve, and the average curve with its band.

A curve is a line plus hinges at some knots. The hinges' coefficients are its second differences,
and a normal prior on those makes it a smoothing spline.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, softmax, stdtrit

from ivdl_torch.inference.estimates import Estimate, as_row
from ivdl_torch.settings import check_number

# The prior's variances, from that at which the best measured bend just passes its own noise.
STRENGTHS = np.geomspace(1, 1e7, 29)
LENGTH = 0.2  # Of the Gaussian kernel, as a share of the doses' range.
DRAWS = 20_000  # Of the curve's error, for the band.


def priors(jacobian: np.ndarray, knots: np.ndarray) -> Iterator[np.ndarray]:
    """Covariances of the hinges' coefficients: a smoothing spline's, and a Gaussian kernel's."""
    spacing = np.gradient(knots) if len(knots) > 1 else np.ones(1)
    squares = ((knots - knots[:, None]) / spacing.sum() / LENGTH) ** 2
    curvature = (3 - 6 * squares + squares**2) * np.exp(-squares / 2)  # Its fourth derivative.
    for shape in (np.diag(spacing), curvature * np.outer(spacing, spacing)):
        unit = shape / np.linalg.eigvalsh(jacobian @ shape @ jacobian.T)[-1]
        yield from STRENGTHS[:, None, None] * unit


def posterior(
    moments: np.ndarray, jacobian: np.ndarray, knots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The hinges' coefficients, and their mean squared error as a matrix.

    ``moments`` are independent standard normals about ``jacobian @ coefficients``. The priors are
    averaged by their evidence, and the result is the line itself if that has more than they do.
    """
    means, covariances, evidence = [], [], []
    for prior in priors(jacobian, knots):
        marginal = np.eye(len(moments)) + jacobian @ prior @ jacobian.T
        gain = np.linalg.solve(marginal, jacobian @ prior).T
        means.append(gain @ moments)
        covariances.append(prior - gain @ jacobian @ prior)
        evidence.append(
            -np.linalg.slogdet(marginal)[1] - moments @ np.linalg.solve(marginal, moments)
        )
    shares, log_odds = softmax(np.array(evidence) / 2), (max(evidence) + moments @ moments) / 2
    chosen = shares @ means * (log_odds - np.log(len(shares) * shares.max()) > 0)
    gaps = np.array(means) - chosen
    return chosen, np.tensordot(shares, covariances, 1) + gaps.T * shares @ gaps


@dataclass(frozen=True)
class AverageCurve:
    """The mean outcome had everyone had a dose: ``[1, dose, hinges] @ coefficients``.

    Attributes:
        support: The lowest and the highest dose between which the instrument moves people.
    """

    knots: np.ndarray
    coefficients: np.ndarray
    covariance: np.ndarray
    degrees: float
    support: tuple[float, float]

    def terms(self, doses: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [np.ones(len(doses)), doses, (doses[:, None] - self.knots).clip(min=0)]
        )

    def values(self, doses: np.ndarray) -> np.ndarray:
        return self.terms(doses) @ self.coefficients

    def table(self, doses: np.ndarray, alpha: float) -> pd.DataFrame:
        """With an interval at each dose, and the band that holds at all of them together."""
        check_number("alpha", alpha, 0, 1)
        terms = self.terms(doses)
        scale = np.sqrt(self.covariance.diagonal()).clip(min=1e-150)
        sizes, axes = np.linalg.eigh(self.covariance / scale / scale[:, None])
        loadings = terms * scale @ axes * np.sqrt(sizes.clip(0))
        values, stderrs = terms @ self.coefficients, np.linalg.norm(loadings, axis=1)
        normal = np.random.default_rng(0).normal(size=(len(sizes), DRAWS))
        largest = np.zeros(DRAWS)
        for each in loadings / stderrs.clip(min=1e-300)[:, None]:
            largest = np.maximum(largest, abs(each @ normal))
        margin = stdtrit(self.degrees, ndtr(np.quantile(largest, 1 - alpha))) * stderrs
        rows = [
            as_row(Estimate(*each, self.degrees), alpha)
            for each in zip(values, stderrs, strict=True)
        ]
        table = pd.DataFrame(rows, pd.Index(doses, name="dose"))
        band = (
            (values - margin).clip(max=table["lower"].values),
            (values + margin).clip(min=table["upper"].values),
        )
        return table.assign(band_lower=band[0], band_upper=band[1])

    def to_dict(self) -> dict[str, Any]:
        arrays = {
            name: getattr(self, name).tolist() for name in ("knots", "coefficients", "covariance")
        }
        degrees = self.degrees if np.isfinite(self.degrees) else None
        return arrays | {"degrees": degrees, "support": list(self.support)}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        knots, *rest = (
            np.array(saved[name], float) for name in ("knots", "coefficients", "covariance")
        )
        low, high = saved["support"]
        return cls(knots, rest[0], rest[1], saved["degrees"] or np.inf, (low, high))
