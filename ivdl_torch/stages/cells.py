"""What the size of a learnt push, and δ, may vary with.

That is the features and the strata, but for small cells such as courts or schools. In those, how
hard a learnt index pushes is mostly its own noise, so they are told apart only if that clearly
differs. Otherwise they count by their real push, which then is much the same.
"""

import torch
from torch import Tensor

from ivdl_torch.learners.auto import fit_auto
from ivdl_torch.learners.fit import out_of_fold
from ivdl_torch.learners.sums import TINY, evidence
from ivdl_torch.rows import Block, Category, Kind, Rows, read
from ivdl_torch.rows.storage import send
from ivdl_torch.stages.one_way import hashed
from ivdl_torch.stages.residuals import Values, kept
from ivdl_torch.study.schema import Schema
from ivdl_torch.study.strata import LEAST_STRATUM

SMALL_CELL, SMALL_SHARE = 200, 0.05  # A cell is small under so many rows and this share of all.
# The standard errors, and the part of the mean, by which the cells' first stages must differ. Less
# of either would trade a small bias for much noise.
CLEAR, LEAST_VARIATION = 5, 0.35


def seen_by_strength(rows: Rows[Kind], schema: Schema) -> Rows[Kind]:
    """The view that the stored ``cells_differ`` calls for."""
    return with_cells(rows, schema, small=bool(read(rows.first, "cells_differ")[0]))


def with_cells(rows: Rows[Kind], schema: Schema, small: bool) -> Rows[Kind]:
    """The same rows if that changes nothing."""
    least, ordered = 0 if small else min(SMALL_CELL, rows.count * SMALL_SHARE), rows.sorted_sample
    is_shown = (ordered != ordered[:, ordered.shape[1] // 2, None]).mean(1) * rows.count >= least
    large = [each for each in rows.categories if rows.count >= least * each.size]
    for category in rows.categories:
        is_shown[category.start : category.numbered.stop] = category in large
    count = schema.strata["count"] if schema.strata else 0
    has_strata = 1 < count <= rows.count / max(least, LEAST_STRATUM)
    if is_shown.all() and not has_strata:
        return rows
    mask = send(is_shown, rows.device)

    def features(block: Block) -> Tensor:
        strata = [block["stratum"][:, None] + 1.0] if has_strata else []
        return torch.cat([block["features"] * mask, *strata], dim=1)

    return rows.reading(features, large + [Category(len(is_shown), 0, count)] * has_strata)


def cells_differ(rows: Rows, schema: Schema, products: Values) -> bool:
    """Whether small cells predict the ``products`` of push and treatment beyond all else."""
    # Small strata may each lie in one of the index's folds.
    rows = rows.view(lambda block: {"fold": hashed(block.get("cluster", block["position"]), 0)})
    coarse, fine = (with_cells(rows, schema, small) for small in (False, True))
    if coarse.categories == fine.categories and torch.equal(coarse.sample, fine.sample):
        return False

    def fitted(seen: Rows) -> Values:
        members = fit_auto(seen.regression(lambda block: {"target": products(block)})).members
        return lambda block: out_of_fold(members, block, rows.folds)[0]

    with kept(coarse, fitted(coarse)) as rough, kept(fine, fitted(fine)) as detailed:

        def agreement(block: Block) -> Tensor:
            return (detailed(block) - rough(block)) * (products(block) - rough(block))

        variation = rows.mean(agreement) / (rows.mean(products) ** 2 + TINY)
        return rows.agree(evidence(rows, agreement) > CLEAR and variation > LEAST_VARIATION**2)
