"""The shapes that the closed-form branches add up. Each is a set of slopes on shared ramps."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from ivdl_torch.learners.closed_form.curves import Curve, quantile_knots
from ivdl_torch.learners.closed_form.screening import Screen
from ivdl_torch.nn.bases import Ramps
from ivdl_torch.rows import Regression
from ivdl_torch.rows.storage import send


@dataclass(frozen=True)
class Shapes:
    """Candidate shapes, each of about unit variance."""

    slopes: Tensor  # (terms, shapes): the coefficients that draw each one.
    group: Tensor  # Shapes of one group are alike, and share a prior.
    allowed: Tensor  # (members, shapes): which ones each member may use.

    def __add__(self, other: "Shapes") -> "Shapes":
        return Shapes(
            torch.cat([self.slopes, other.slopes], dim=-1),
            torch.cat([self.group, other.group + len(self.group)]),
            torch.cat([self.allowed, other.allowed], dim=1),
        )


class Dictionary:
    """The ramps of the screened columns, and shapes on them."""

    def __init__(self, curves: list[Curve], screen: Screen) -> None:
        self.curves, self.screen, self.device = curves, screen, screen.linear.device
        parts = [([0], [1], [1], [0])] + [
            ([each.column + 1] * each.size, each.knots[:-1], each.knots[1:], each.center)
            for each in self.curves
        ]
        column, *bounds = (
            torch.from_numpy(np.concatenate(part)) for part in zip(*parts, strict=True)
        )
        self.basis = Ramps(column, *(bound.float() for bound in bounds)).to(
            self.device, non_blocking=True
        )

    @classmethod
    def of(cls, rows: Regression, screen: Screen, count: int) -> Self:
        """With ``count`` ramps for a column that may bend, and one for any other."""
        is_used, bends = torch.stack([screen.linear, screen.curved]).any(1).cpu().numpy()
        columns, counts = np.flatnonzero(is_used).tolist(), np.where(bends, count, 1).tolist()
        sample = rows.sorted_sample
        curves = [Curve.of(j, sample[j], quantile_knots(sample[j], counts[j])) for j in columns]
        return cls(curves, screen)

    def sharpened(self, coefficients: Tensor, tolerance: float) -> "Dictionary":
        """With finer knots where a fit is steep. The ramps' coefficients are ``(terms,)``."""
        slopes = coefficients[1:].cpu().split([curve.size for curve in self.curves])
        pairs = zip(self.curves, slopes, strict=True)
        return Dictionary([c.sharpened(each.numpy(), tolerance) for c, each in pairs], self.screen)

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
        arrays = block_diag(*blocks), group, np.array(columns, int)
        slopes, labels, places = (send(each, self.device) for each in arrays)
        return Shapes(slopes, labels, allowed[:, places])
