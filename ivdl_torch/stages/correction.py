"""Take the measured bias out of the scores, and allow for what may be left of it."""

import math
from collections.abc import Sequence
from operator import itemgetter

import numpy as np
import torch

from ivdl_torch.design.weights import LATE
from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.fit import every_member
from ivdl_torch.learners.sums import TINY
from ivdl_torch.rows import Rows
from ivdl_torch.rows.columns import CrossFitted
from ivdl_torch.stages.bias import BiasCheck

# The allowance's shares of the shift, and of the pattern, which a probe sees only a part of.
OF_SHIFT, OF_PATTERN = 0.4, 0.8
# The bounds on its share of how far the last network moved the corrected LATE.
OF_MOVE = 0.6, 1.5


def store_no_correction(rows: Rows) -> None:
    rows.store(
        lambda block: dict.fromkeys(("bias", "allowance"), torch.zeros_like(block["weight"]))
    )


def store_correction(rows: Rows[CrossFitted], checks: Sequence[BiasCheck]) -> None:
    """Store each row's ``bias`` in N and its ``allowance``, from the checks of ever larger models.

    The bias is a smooth fit of the sample's terms, so that a group gets its own part of it. Half of
    the allowance follows its size, and half is spread evenly, since its shape is unsure too.
    """
    sample = checks[-1].sample
    terms, size = rows.agree(measured_bias(checks))
    if not size:
        return

    # The terms are sums under the LATE's weight, over the population's total.
    unit = LATE.applied(rows).total_weight() / rows.total_weight()
    rows.store(lambda block: {"allowance": torch.full_like(block["bias"], size / unit)})
    if not (scale := float(np.std(terms))):
        return
    members = fit_auto(sample.regression(terms / scale)).members.to(rows.device)
    rows.store(lambda block: {"bias": every_member(members, block).mean(1) * scale / unit})
    gap = sample.mean(terms) / unit - LATE.mean(rows, itemgetter("bias"))
    rows.store(lambda block: {"bias": block["bias"] + gap})
    usual = unit * LATE.mean(rows, lambda block: block["bias"].abs())
    rows.store(lambda b: {"allowance": (b["allowance"] + size * b["bias"].abs() / usual) / 2})


def measured_bias(checks: Sequence[BiasCheck]) -> tuple[np.ndarray, float]:
    """The sample's terms of the bias in the mean of N, and a standard deviation for the rest.

    A bias shrinks as the models grow. A sign that points the other way owes more to a wrong
    contrast in μ, so it is allowed for but not taken out.
    """
    first, before, last = checks[0], checks[-2:][0], checks[-1]
    sample, late = last.sample, last.mean.late
    removed = first.mean.excess(late)
    direction = np.sign(removed) if abs(removed) > last.mean.stderr else 0

    def terms_of(check: BiasCheck) -> np.ndarray:
        along = (sign.terms for sign in check.parts if sign.bias * direction >= 0)
        return sum(along, start=np.zeros(len(sample.weight)))

    terms = terms_of(last)
    if not last.parts and abs(before.mean.excess(late)) < last.mean.stderr:
        return terms, 0.0
    parts = ((OF_PATTERN if s.probe else OF_SHIFT) * sample.mean(s.terms) for s in last.parts)
    move = before.mean.excess(late) - sample.mean(terms_of(before) - terms)
    return terms, math.hypot(*parts, share_of_move(checks) * move, sample.stderr(terms))


def share_of_move(checks: Sequence[BiasCheck]) -> float:
    """The LATE's last move over the one before. Moves that do not shrink have far to go."""
    late, (least, most) = checks[-1].mean.late, OF_MOVE
    moves = np.abs(np.diff([check.mean.excess(late) for check in checks[-3:]]))
    return float(np.clip(moves[1] / (moves[0] + TINY), least, most)) if len(moves) > 1 else least
