"""The shapes that the closed-form branches add up. Each is a set of slopes on shared ramps."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from ivdl_torch.data.rows import Rows
from ivdl_torch.learners.screening import Screen
from ivdl_torch.nn.bases import Ramps

TAIL = 0.0005
SMOOTH_KNOTS = 8


@dataclass(frozen=True)
class Shapes:
    """Candidate shapes, each of about unit variance.

    Attributes:
        slopes: Shape ``(terms, shapes)``: the coefficients that draw each one.
        group: Shapes of one group are alike, and share a prior.
        allowed: Shape ``(members, shapes)``: which ones each member may use.
    """

    slopes: Tensor
    group: Tensor
    allowed: Tensor

    def __add__(self, other: "Shapes") -> "Shapes":
        return Shapes(
            torch.cat([self.slopes, other.slopes], dim=-1),
            torch.cat([self.group, other.group + len(self.group)]),
            torch.cat([self.allowed, other.allowed], dim=1),
        )


@dataclass(frozen=True)
class Curve:
    """One column cut into ramps. ``center`` and ``covariance`` are those of the ramps."""

    column: int
    knots: np.ndarray
    center: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, column: int, ordered: np.ndarray, count: int) -> Self:
        even = np.linspace(0, 1, count + 1)
        shares = np.clip((even + np.sin(np.pi * even / 2) ** 2) / 2, TAIL, 1 - TAIL)
        knots = np.unique(ordered[np.rint(shares * (len(ordered) - 1)).astype(int)])
        if len(knots) == 1:
            knots = ordered[[0, -1]]
        thinned = ordered[:: 1 + len(ordered) // 4096].astype(float)
        ramps = np.append(thinned, knots[-1]).clip(knots[:-1, None], knots[1:, None])
        return cls(column, knots, ramps.mean(1), np.atleast_2d(np.cov(ramps)))

    @property
    def size(self) -> int:
        return len(self.knots) - 1

    def variance(self, slopes: np.ndarray) -> np.ndarray:
        return ((self.covariance @ slopes) * slopes).sum(0)

    def between(self, start: np.ndarray, stop: np.ndarray | int) -> np.ndarray:
        """Shapes that rise between two knots, at a rate that eases off in a long tail."""
        knots = self.knots.astype(float)
        rate = np.diff(np.arcsinh(knots / 3)) / np.diff(knots)
        ramp = np.arange(self.size)[:, None]
        return rate[:, None] * ((start <= ramp) & (ramp < stop))

    def line(self) -> np.ndarray:
        return self.scaled(np.ones((self.size, 1)), height=0)

    def bends(self) -> np.ndarray:
        """A few hinges, less the part of each that a line would explain."""
        starts = np.unique(np.arange(SMOOTH_KNOTS) * self.size // SMOOTH_KNOTS)
        hinges, line = self.scaled(self.between(starts, self.size)), self.line()
        bends = hinges - line * (line.T @ self.covariance @ hinges)
        return bends / np.sqrt(self.variance(bends) + 0.01)

    def breaks(self) -> Iterator[np.ndarray]:
        """Families of single changes: steps, gradual rises, and hinges to either side."""
        ramps = np.arange(self.size)
        yield self.scaled(self.between(ramps, ramps + 1))
        widths = [width for width in (2, 4, 8, 16, 32) if width < self.size]
        rises = [
            (start, start + w) for w in widths for start in range(0, self.size - w + 1, w // 2)
        ]
        if rises:
            yield self.scaled(self.between(*np.array(rises).T))
        yield self.scaled(
            np.hstack([self.between(ramps, self.size), self.between(0 * ramps, ramps + 1)])
        )

    def scaled(self, slopes: np.ndarray, height: float = 0.02) -> np.ndarray:
        """To about unit variance. The height counts too, or a rare shape would be a tall one."""
        variance = self.variance(slopes) + height * np.square(np.diff(self.knots) @ slopes)
        return slopes / np.sqrt(np.where(variance > 0, variance, np.inf))


class Dictionary:
    """The ramps of the screened columns, ``count`` for one that may bend, and shapes on them."""

    def __init__(self, rows: Rows, screen: Screen, count: int) -> None:
        self.screen, self.device = screen, rows.device
        bends = screen.curved.any(0).tolist()
        self.curves = [
            Curve.of(column, rows.sorted_sample[column], count if bends[column] else 1)
            for column in screen.linear.any(0).nonzero().flatten().tolist()
        ]
        parts = [([0], [1], [1], [0])] + [
            ([each.column + 1] * each.size, each.knots[:-1], each.knots[1:], each.center)
            for each in self.curves
        ]
        column, *bounds = (
            torch.from_numpy(np.concatenate(part)) for part in zip(*parts, strict=True)
        )
        self.basis = Ramps(column, *(bound.float() for bound in bounds)).to(self.device)

    def leading_curves(self, coefficients: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Each member's ``count`` widest one-column parts of a fit, at unit variance.

        Returns their coefficients, ``(members, terms, count)``, and the variances that they had.
        """
        covariance = coefficients.new_tensor(block_diag(0, *(c.covariance for c in self.curves)))
        columns = coefficients.new_tensor([each.column + 1 for each in self.curves])
        owner = (self.basis.column[:, None] == columns).double()
        variances = (coefficients @ covariance * coefficients) @ owner
        variances, leading = variances.topk(min(count, len(self.curves)))
        parts = coefficients[..., None] * owner.T[leading].mT
        return parts / variances.clamp(min=1e-20).sqrt()[:, None], variances

    def lines(self) -> Shapes:
        return self._shapes([[curve.line()] for curve in self.curves], self.screen.linear)

    def bends(self) -> Shapes:
        families = [[curve.bends()] if curve.size > 1 else [] for curve in self.curves]
        return self._shapes(families, self.screen.curved)

    def breaks(self) -> Shapes:
        families = [list(curve.breaks()) if curve.size > 1 else [] for curve in self.curves]
        return self._shapes(families, self.screen.curved)

    def _shapes(self, families: list[list[np.ndarray]], allowed: Tensor) -> Shapes:
        """From each column's groups of slopes."""
        blocks, columns, sizes = [np.zeros((1, 0))], [], []
        for curve, groups in zip(self.curves, families, strict=True):
            blocks.append(np.hstack([np.zeros((curve.size, 0)), *groups]))
            columns += [curve.column] * blocks[-1].shape[1]
            sizes += [group.shape[1] for group in groups]
        group = np.repeat(np.arange(len(sizes)), np.array(sizes, int))
        slopes, labels = (torch.from_numpy(a).to(self.device) for a in (block_diag(*blocks), group))
        return Shapes(slopes, labels, allowed[:, columns])
