"""What the size of a learnt instrument, and δ, may vary with.

That is the features and the strata, but for small cells such as courts or schools. In those, the
size of g is mostly its own noise, so they are told apart only if it clearly differs. Otherwise they
count by its real size, which then is much the same.
"""

import numpy as np
import torch
from torch import Tensor

from ivdl_torch.design.absorbing import ROUNDING, SAMPLE_ROWS, Absorbing
from ivdl_torch.design.first_stage.folds import hashed
from ivdl_torch.design.residuals import kept
from ivdl_torch.design.weights import POPULATION
from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.fit import out_of_fold
from ivdl_torch.learners.sums import TINY, t_statistic
from ivdl_torch.rows import Block, Kind, Rows, Values, read
from ivdl_torch.rows.storage import send
from ivdl_torch.study.strata import LEAST_STRATUM

SMALL_CELL, SMALL_SHARE = 200, 0.05  # A cell is small under so many rows and this share of all.
# The standard errors, and the part of the mean, by which the cells' first stages must differ. Less
# of either would trade a small bias for much noise.
CLEAR, LEAST_VARIATION = 5, 0.35


def small_cells_differ(rows: Rows) -> bool:
    return bool(read(rows.first, "cells_differ")[0])


def least_cell(rows: Rows, small: bool) -> float:
    return 0 if small else min(SMALL_CELL, rows.count * SMALL_SHARE)


def with_strata(rows: Rows[Kind], absorbing: Absorbing, small: bool) -> Rows[Kind]:
    """With the strata among the features, if they are large enough."""
    are_large = absorbing.count <= rows.count / max(least_cell(rows, small), LEAST_STRATUM)
    return absorbing.as_category(rows) if are_large else rows


def with_cells(rows: Rows[Kind], absorbing: Absorbing, small: bool) -> Rows[Kind]:
    """A view with the cells that the first stage tells apart, whose folds must stay as they are."""
    masked = without_small_cells(rows, absorbing, small)
    return masked if absorbing.within_clusters else with_strata(masked, absorbing, small)


def without_small_cells(rows: Rows[Kind], absorbing: Absorbing, small: bool) -> Rows[Kind]:
    """A view without the features of small cells, or the same rows if that changes nothing."""
    least, ordered = least_cell(rows, small), rows.sorted_sample
    is_shown = (ordered != ordered[:, ordered.shape[1] // 2, None]).mean(1) * rows.count >= least
    for each in rows.categories:
        is_shown[each.start : each.numbered.stop] = rows.count >= least * each.size
    if not absorbing.identifies_alone:
        is_shown &= varies_within(rows, absorbing)
    if is_shown.all():
        return rows
    mask = send(is_shown, rows.device)
    shown = [each for each in rows.categories if is_shown[each.start : each.numbered.stop].all()]
    return rows.reading(lambda block: block["features"] * mask, shown)


def varies_within(rows: Rows, absorbing: Absorbing) -> np.ndarray:
    """Which features differ between the rows of one stratum."""
    within = absorbing.demeaned(rows, lambda block: block["features"])
    squares = rows.total(lambda block: block["weight"] @ within(block).square())
    varies = (squares / rows.total_weight() > ROUNDING).cpu().numpy()
    for each in rows.categories:
        varies[each.start : each.numbered.stop] = varies[each.start : each.numbered.stop].all()
    return varies


def cells_differ(rows: Rows, absorbing: Absorbing, products: Values) -> bool:
    """Whether small cells predict the ``products`` of g and the treatment beyond all else."""
    # Small strata may each lie in one of the first stage's folds.
    rows = rows.view(lambda block: {"fold": hashed(block.get("cluster", block["position"]), 0)})
    coarse, fine = (with_cells(rows, absorbing, small) for small in (False, True))
    if coarse.categories == fine.categories and torch.equal(coarse.sample, fine.sample):
        return False

    def fitted(seen: Rows) -> Values:
        members = fit_auto(seen.regression(lambda block: {"target": products(block)})).members
        return lambda block: out_of_fold(members, block, rows.folds)[0]

    with kept(coarse, fitted(coarse)) as rough, kept(fine, fitted(fine)) as detailed:

        def agreement(block: Block) -> Tensor:
            return (detailed(block) - rough(block)) * (products(block) - rough(block))

        variation = POPULATION.mean(rows, agreement) / (POPULATION.mean(rows, products) ** 2 + TINY)
        differ = t_statistic(rows, agreement) > CLEAR and variation > LEAST_VARIATION**2
        is_reversed = t_statistic(rows, lambda b: products(b) * (detailed(b) < 0)) < -CLEAR
    # Where a cell's rows share a value of the instrument, as a judge's cases of one day do, they
    # share shocks too. Those pass for a first stage, but only they go against a fitted g.
    return rows.agree(differ) and not (rows.agree(is_reversed) and values_repeat(rows))


def values_repeat(rows: Rows) -> bool:
    """Whether most rows share their value of the instrument with another."""
    values = rows.head(SAMPLE_ROWS).collect(["instruments"])["instruments"]
    return len(np.unique(values, axis=0)) < len(values) / 2
