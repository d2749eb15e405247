"""The bends of a response to a dose, by a sieve of the first stage's fitted value.

The instruments are curves of that value, less all that a line in g explains at x. So the bends owe
nothing to how the slope varies between rows, and errors in that slope do not pass for a bend.
"""

from dataclasses import dataclass
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from scipy.special import fdtrc
from torch import Tensor, nn

from ivdl_torch.design.absorbing import Absorbing, group_sums
from ivdl_torch.design.recentred import midpoints
from ivdl_torch.design.residuals import residuals
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.errors import InputError
from ivdl_torch.inference.curves import posterior
from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.fit import out_of_fold
from ivdl_torch.learners.neural.trainer import Training
from ivdl_torch.learners.regression import seen_by
from ivdl_torch.learners.sums import t_statistic
from ivdl_torch.rows import Block, Column, Columns, Rows, Values, cluster_sums, read
from ivdl_torch.rows.blocks import pool
from ivdl_torch.rows.columns import Finished
from ivdl_torch.rows.storage import send

if TYPE_CHECKING:
    from ivdl_torch.design.resolved import Design

KNOTS, MOST_FEATURES, SAMPLE_ROWS = 31, 12, 2**15
# The instruments' smoothest directions: those that are used, and those that test for a bend.
DIRECTIONS, TESTED = 14, 4
LEAST_STRENGTH = 10  # By which the χ² of a square's first stage must pass its mean.
LEAST_EVIDENCE = 3  # The held-out t statistic by which a bend differs between rows.


class Bends(NamedTuple):
    """As in `nn.response.Response`, in the learners' units.

    Attributes:
        average: The coefficients of the mean bend, and ``error`` their mean squared error.
        lines: ``(2, knots)``: the mean intercept and slope that each hinge passes for.
    """

    knots: np.ndarray
    shapes: np.ndarray
    members: list[nn.Module]
    average: np.ndarray
    error: np.ndarray
    lines: np.ndarray
    p_value: float | None

    @classmethod
    def none(cls) -> "Bends":
        empty = np.zeros(0)
        return cls(empty, np.zeros((0, 1)), [], empty, np.zeros((0, 0)), np.zeros((2, 0)), None)

    @property
    def centring(self) -> np.ndarray:
        """From hinges' coefficients to those of ``[1, dose, hinges]``, less their mean line."""
        return np.vstack([-self.lines, np.eye(len(self.knots))])

    def taken_out(self, given: Rows[Finished], width: int, final: Any) -> Rows[Finished]:
        """The rows with an outcome less each one's bend. The first features are the covariates."""
        rows = given.extended()
        shapes = send((self.centring @ self.shapes).astype("f4"), given.device)

        def straight(block: Finished) -> Columns:
            factors = [own_factor(members, rows.folds)(block) for members in self.members]
            dose = block["treatment"]
            bends = torch.column_stack([dose**0, dose, hinge_terms(dose, self.knots)]) @ shapes
            bends = bends * torch.column_stack([torch.ones_like(block["weight"]), *factors])
            return {"outcome": block["outcome"] - bends.sum(1)}

        seen_by(final, rows.narrow(width)).store(straight)
        return rows


def knots_of(rows: Rows, values: Values, count: int) -> np.ndarray:
    """Inner values that lie between evenly spaced ones and quantiles, or all if they are few."""
    found = (
        rows.head(SAMPLE_ROWS).view(lambda b: {"target": values(b)}).collect(["target", "weight"])
    )
    sample = found["target"][found["weight"] > 0].astype(float)
    if len(distinct := np.unique(sample)) <= count + 2:
        return distinct[1:-1]
    quantiles = np.quantile(sample, np.linspace(0.005, 0.995, count))
    return np.unique((quantiles + np.linspace(quantiles[0], quantiles[-1], count)) / 2)


def hinge_terms(values: Tensor, knots: np.ndarray) -> Tensor:
    return (values[:, None] - send(knots.astype("f4"), values.device)).clamp(min=0)


@dataclass(frozen=True)
class Sieve:
    """Stored ``terms``, and the matrices that take them to the net columns of one regression.

    Attributes:
        instruments: To directions that are orthonormal under the rows' weights.
        hinges, outcome: To those, less the line in the dose that fits at x.
    """

    rows: Rows[Finished]
    gram: np.ndarray
    instruments: np.ndarray
    hinges: np.ndarray
    outcome: np.ndarray
    lines: np.ndarray

    def column(self, matrix: np.ndarray) -> Values:
        factors = send(matrix, self.rows.device)
        return lambda block: block["terms"].double() @ factors

    def covariance(self, residual: np.ndarray, design: "Design") -> tuple[np.ndarray, float]:
        """That of the instruments' moments with a residual, and the number of independent units."""
        instruments, errors = self.column(self.instruments), self.column(residual)

        def products(block: Block) -> Tensor:
            terms = nn.functional.pad(instruments(block) * errors(block)[:, None], (1, 0), value=1)
            terms = terms * (block["weight"] * block.get("inflation", 1) ** 0.5)[:, None]
            if "cluster" in block and "cluster" in design.weights.sampling:
                terms = cluster_sums(block, terms)
            elif "copies" in block:
                terms = terms / block["copies"][:, None].sqrt()
            return terms.T @ terms

        sums = self.rows.total(products).cpu().numpy()
        return sums[1:, 1:], self.rows.total_weight() ** 2 / sums[0, 0]


def build_sieve(
    given: Rows[Finished], design: "Design", knots: np.ndarray, training: Training
) -> Sieve:
    rows = given.extended()
    surprise = residuals(rows, Absorbing(), itemgetter("treatment"), training)

    def recentred(block: Block) -> Tensor:
        return (read(block, "recentred") * read(block, "mean_sizes"))[:, 0]

    def net_dose(block: Finished) -> Tensor:
        return block["treatment"] - midpoints(block)[1]

    scale = POPULATION.mean(rows, lambda block: recentred(block) * net_dose(block))
    scale /= POPULATION.mean(rows, lambda block: recentred(block).square())
    # The mean dose at x has no fixed effects in it, since those hold the row's own choice.
    rows.store(lambda block: {"mean_dose": block["treatment"] - surprise(block)})
    mean_knots = knots_of(rows, itemgetter("mean_dose"), KNOTS)
    fitted_knots = knots_of(rows, lambda b: b["mean_dose"] + scale * recentred(b), KNOTS)

    def push(block: Block) -> Tensor:
        return scale * recentred(block)

    def fitted_hinges(block: Block) -> Tensor:
        return hinge_terms(block["mean_dose"] + push(block), fitted_knots)

    instruments = less_slopes_by_level(rows, design.absorbing, fitted_hinges, push)

    def basis(block: Finished) -> Tensor:
        """Of x. Whatever the slope or a hinge's line depends on is close to some mix of these."""
        mean, features = block["mean_dose"], pool(block["features"], rows.categories)
        parts = [mean, hinge_terms(mean, mean_knots), block["mean_size"], block["preliminary"]]
        parts += [block["effect"], features[:, :MOST_FEATURES].asinh()]
        return torch.column_stack([torch.ones_like(mean), *parts])

    def terms(block: Finished) -> Tensor:
        own, dose = basis(block), net_dose(block)
        outcome = block["outcome"] - midpoints(block)[0] - block["preliminary"] * dose
        lines = own, own * push(block)[:, None], own * dose[:, None]
        hinges = instruments(block), hinge_terms(block["treatment"], knots)
        return torch.column_stack([*lines, *hinges, outcome])

    def products(block: Finished) -> Tensor:
        return block["terms"].double().T * POPULATION.of(block) @ block["terms"].double()

    def means(block: Finished) -> Tensor:
        own = torch.column_stack([basis(block), basis(block) * block["mean_dose"][:, None]])
        own = torch.column_stack([own, hinge_terms(block["treatment"], knots)])
        return POPULATION.of(block).double() @ own.double()

    within = design.absorbing.demeaned(rows, terms)
    rows.store(lambda block: {"terms": within(block)})
    gram, width = rows.total(products).cpu().numpy(), basis(rows.first).shape[1]
    ends = np.cumsum([width, width, width, len(fitted_knots), len(knots)])
    level, pushed, moved, curves, hinges, outcome = np.split(np.eye(len(gram)), ends, axis=1)
    known, lines = np.hstack([level, pushed]), np.hstack([level, moved])
    sizes = np.sqrt((known.T @ gram @ known).diagonal()).clip(min=1e-4 * gram.max() ** 0.5)
    inverse = np.linalg.pinv(known.T @ gram @ known / sizes / sizes[:, None], 1e-7, hermitian=True)
    fit = inverse / sizes / sizes[:, None] @ known.T @ gram
    curves = curves - known @ fit @ curves
    values, vectors = np.linalg.eigh(curves.T @ gram @ curves)
    best = np.flatnonzero(values > 1e-9 * gram.max())[::-1][:DIRECTIONS]
    mean, product, hinge = np.split(rows.total(means).cpu().numpy() / rows.total_weight(), ends[:2])
    slopes = (fit @ hinges)[width:]
    return Sieve(
        rows,
        gram,
        curves @ vectors[:, best] / np.sqrt(values[best]),
        hinges - lines @ fit @ hinges,
        (outcome - lines @ fit @ outcome)[:, 0],
        np.stack([hinge - product @ slopes, mean @ slopes]),
    )


def less_slopes_by_level(rows: Rows, absorbing: Absorbing, values: Values, push: Values) -> Values:
    """Some columns less a line in g within each level, since each may have a slope of its own."""
    if not absorbing.factors:
        return values
    within = absorbing.demeaned(rows, push)

    def less_slope(given: Values, name: Column, size: int) -> Values:
        def products(block: Block) -> Tensor:
            return torch.column_stack([within(block), given(block)]) * within(block)[:, None]

        sums = group_sums(rows, itemgetter(name), size, products)[1]
        slopes = (sums[:, 1:] / sums[:, :1].clamp(min=1e-9)).float()
        return lambda block: given(block) - slopes[read(block, name)] * within(block)[:, None]

    values = absorbing.demeaned(rows, values)
    for factor in absorbing.factors:
        values = less_slope(values, *factor)
    return values


def fit_bends(given: Rows[Finished], design: "Design", final: Any, training: Training) -> Bends:
    """A bend that is common to all rows, and how far each row's departs from that."""
    knots = knots_of(given, itemgetter("treatment"), KNOTS)
    if not len(knots):
        raise InputError("Nearly all rows have one of two doses. Set treatment_type to dose.")
    sieve = build_sieve(given, design, knots, training.at("mean dose"))
    square = np.gradient(knots) if len(knots) > 1 else np.ones(1)  # The hinges' sum is a parabola.
    moved = sieve.hinges @ square
    noise = moved - sieve.instruments @ sieve.instruments.T @ sieve.gram @ moved
    strength, count, _ = wald(sieve, moved, noise, design)
    if given.agree(strength - count < LEAST_STRENGTH):
        raise InputError(
            f"The instrument cannot identify a bend: it moves the dose's square no more than a "
            f"line would (χ² = {strength:.1f}). It must shift the dose by three "
            "clearly different amounts or more. Set treatment_type to dose.",
            key="treatment_type",
        )
    statistic, count, spare = wald(sieve, sieve.outcome, sieve.outcome, design)
    p_value = float(fdtrc(count, spare, statistic * spare / (spare + count) / count))
    moments, common = sieve.instruments.T @ sieve.gram, np.zeros(len(knots))
    for _ in range(2):  # The noise is that of the residual, which the first round finds.
        noise = sieve.covariance(sieve.outcome - sieve.hinges @ common, design)[0].diagonal()
        scaled = moments / np.sqrt(noise.clip(min=(noise + noise.mean()) / 2))[:, None]
        common, error = given.agree(posterior(scaled @ sieve.outcome, scaled @ sieve.hinges, knots))
    width = design.schema.covariates.width
    rows = seen_by(final, sieve.rows.narrow(width))
    bends = Bends(knots, common[:, None], [], common, error, sieve.lines, p_value)
    return varied(bends, sieve, [common, square] * bool(width), rows, training)


def wald(
    sieve: Sieve, column: np.ndarray, residual: np.ndarray, design: "Design"
) -> tuple[float, int, float]:
    """The χ² of a column on the smoothest instruments, its degrees, and those left of the units."""
    covariance, units = sieve.covariance(residual, design)
    moments = (sieve.instruments.T @ sieve.gram @ column)[:TESTED]
    statistic = moments @ np.linalg.pinv(covariance[:TESTED, :TESTED], hermitian=True) @ moments
    return float(statistic), len(moments), max(units - len(moments), 1)


def varied(
    bends: Bends, sieve: Sieve, shapes: list[np.ndarray], rows: Rows[Finished], training: Training
) -> Bends:
    """Let the rows take more or less of each shape, where held-out rows clearly do."""
    residual = sieve.column(sieve.outcome - sieve.hinges @ bends.average)
    rows.store(lambda block: {"target": residual(block).float()})
    for place, given in enumerate(shape for shape in shapes if shape.any()):
        first_stage = sieve.instruments.T @ sieve.gram @ sieve.hinges @ given
        size = np.linalg.norm(first_stage) / rows.total_weight() ** 0.5
        shape, pushed = given / size, sieve.column(sieve.instruments @ first_stage / size)
        own = training.at(f"bend {place + 1}")
        if members := shape_factor(rows, pushed, sieve.column(sieve.hinges @ shape), own):
            bends = bends._replace(
                shapes=np.column_stack([bends.shapes, shape]),
                members=[*bends.members, members],
                average=bends.average
                + shape * POPULATION.mean(rows, own_factor(members, rows.folds)),
            )
    return bends


def shape_factor(
    rows: Rows[Finished], instrument: Values, shape: Values, training: Training
) -> nn.Module | None:
    """The stored ``target``'s slope on a shape at x. If that is clear, it is taken out."""

    def slopes(block: Finished) -> Columns:
        own = instrument(block).float()
        target = block["target"] * own / own.square().clamp(min=1e-6)
        return {"target": target, "weight": block["weight"] * own.square()}

    members = fit_auto(rows.regression(slopes), training).members
    factor = own_factor(members, rows.folds)
    mean = rows.regression(slopes).mean(factor)
    evidence = t_statistic(rows, lambda b: (factor(b) - mean) * instrument(b) * b["target"])
    if not rows.agree(evidence > LEAST_EVIDENCE):
        return None
    rows.store(lambda block: {"target": block["target"] - factor(block) * shape(block).float()})
    return members


def own_factor(members: nn.Module, folds: int) -> Values:
    return lambda block: out_of_fold(members, block, folds)[0]
