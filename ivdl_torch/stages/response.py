"""The level of a response to a dose, which with its slope and bends gives the expected outcome."""

import copy
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from ivdl_torch.design import Design
from ivdl_torch.design.absorbing import Absorbing
from ivdl_torch.design.bends import KNOTS, Bends, knots_of
from ivdl_torch.design.recentred import Recentred, midpoints
from ivdl_torch.design.residuals import residuals
from ivdl_torch.design.weights import LATE
from ivdl_torch.inference.curves import AverageCurve
from ivdl_torch.inference.moments import Moments, effect_allowance
from ivdl_torch.learners.auto import fit_auto, fit_growing
from ivdl_torch.learners.regression import seen_by
from ivdl_torch.nn.effect import EffectNetwork
from ivdl_torch.nn.response import Response
from ivdl_torch.nn.stacked import Rescaled
from ivdl_torch.rows import Columns, Regression, Rows
from ivdl_torch.rows.columns import Finished
from ivdl_torch.rows.storage import send
from ivdl_torch.runner import Runner
from ivdl_torch.stages.scores import score_frame

LEAST_EVIDENCE = 2.5  # Standard errors by which a step is moved through.
UNREACHED = 0.01  # The share of the instrument's steps that may lie beyond each end of the support.


def fit_response(
    line: Rows[Finished], slope: EffectNetwork, bends: Bends, design: Design, runner: Runner
) -> tuple[Response, AverageCurve]:
    """``line`` is the fit of the outcome less its ``bends``, and ``slope`` the network of that."""
    final, treatment, outcome = runner.settings.final, design.treatment, design.outcome
    rest = seen_by(final, level_regression(line, design))
    is_deep = final in ("auto", "mlp") and rest.sample.shape[1]
    level = (fit_growing(rest, runner.training.at("level")) if is_deep else fit_auto(rest)).members
    members = slope.members if slope.whole is None else slope.whole
    response = Response(
        level,
        Rescaled(copy.deepcopy(members), slope.shift, 1.0, logistic=False),
        bends.members,
        torch.from_numpy(bends.knots),
        torch.from_numpy(bends.centring @ bends.shapes),
        [treatment.center, treatment.scale, outcome.center, outcome.scale],
    )
    return response.cpu().eval(), average_curve(line, bends, design)


def level_regression(line: Rows[Finished], design: Design) -> Regression:
    """That of the outcome less the dose's part, on the covariates.

    Where controls or groups change both the slope and the usual dose, Δ̃ has their covariance.
    """
    rows, has_more = line.narrow(design.schema.covariates.width), design.schema.controls.width
    usual = None
    if has_more or design.absorbing.factors:
        usual = residuals(rows, Absorbing(), lambda block: midpoints(block)[1], None)

    def columns(block: Finished) -> Columns:
        between = (block["preliminary"] - block["effect"]) * usual(block) if usual else 0
        return {"target": block["outcome"] - block["effect"] * block["treatment"] - between}

    return rows.regression(columns)


def average_curve(line: Rows[Finished], bends: Bends, design: Design) -> AverageCurve:
    """The line's two doubly robust scores, and the bends, whose errors are independent of those."""
    center, scale, outcome_scale = (
        design.treatment.center,
        design.treatment.scale,
        design.outcome.scale,
    )

    def moments(block: Finished) -> Moments:
        rows = score_frame(block, design)
        slope, effect = rows["effect_score"] - rows.get("effect_variate", 0), rows["effect"]
        usual = (rows["uptake_0"] + rows["uptake_1"]) / 2 - center
        level = rows["outcome"] - effect * (rows["treatment"] - center) - (slope - effect) * usual
        allowance = effect_allowance(rows)
        return Moments.of(rows, level, slope).allowing(rows, -allowance * usual, allowance)

    found = line.summed(map(moments, line))
    allowances = np.zeros((1, 2)) if found.allowances is None else found.allowances / found.sums[0]
    count = len(bends.knots)
    moves = bends.centring * outcome_scale
    moves[1:] /= scale
    covariance = moves @ bends.error @ moves.T
    covariance[:2, :2] += found.covariance + allowances.T @ allowances
    coefficients = np.pad(found.means, (0, count)) + moves @ bends.average
    from_zero = np.eye(2 + count)
    from_zero[0, 1] = -center
    low, high = center + scale * support(line)
    return AverageCurve(
        center + scale * bends.knots,
        from_zero @ coefficients,
        from_zero @ covariance @ from_zero.T,
        found.degrees,
        (float(low), float(high)),
    )


def support(rows: Rows[Finished]) -> np.ndarray:
    """The doses between which lie nearly all the steps that the instrument moves people through."""
    sample = rows.head(2**15).collect(["treatment", "weight"])
    seen = sample["treatment"][sample["weight"] > 0]
    edges = np.unique([seen.min(), *knots_of(rows, itemgetter("treatment"), 2 * KNOTS), seen.max()])
    ends = send(edges.astype("f4"), rows.device)

    def steps(block: Finished) -> Tensor:
        """Each step less its value at the row's usual dose, which only takes noise away."""
        doses = block["treatment"], midpoints(block)[1]
        taken, usual = (each[:, None].clamp(ends[:-1], ends[1:]) for each in doses)
        instrument = Recentred.of(block)
        weight = LATE.of(block) * instrument.weight * (2 * instrument.sign - 1)
        terms = weight[:, None] * (taken - usual)
        return torch.stack([terms.sum(0), terms.square().sum(0)])

    moved, squares = rows.total(steps).cpu().numpy()
    moved = (moved * np.sign(moved.sum())).clip(min=0)
    is_clear = moved > LEAST_EVIDENCE * np.sqrt(squares)
    shares = (moved * is_clear if is_clear.any() else moved).cumsum()
    low, high = np.searchsorted(shares, shares[-1] * np.array([UNREACHED, 1 - UNREACHED]))
    return edges[[low, min(high + 1, len(edges) - 1)]]
