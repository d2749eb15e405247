"""One-way folds, on which a row's fitted value comes from other rows that share its instrument."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ivdl_torch.design.absorbing import MANY_STRATA, SAMPLE_ROWS
from ivdl_torch.groupwise import nestedness
from ivdl_torch.rows import Column, Rows, assign_folds
from ivdl_torch.rows.folds import ONE_WAY_FOLDS
from ivdl_torch.rows.shuffle import scramble
from ivdl_torch.rows.storage import send

if TYPE_CHECKING:
    from ivdl_torch.design.resolved import Design

SMALL_STRATUM = 100  # Smaller strata lose much by being cut among the folds.
GROUPINGS: tuple[Column, ...] = ("cluster", "second_cluster", "stratum")


def deal_one_way(given: Rows, design: "Design", seed: int) -> Rows:
    """Store folds that owe nothing to the treatment, and that cut across the instrument's labels.

    Clusters and small strata stay whole, unless a label would then be in one fold only.
    """
    encoder, strata = design.schema.instruments, design.absorbing
    assert encoder is not None
    rows = replace(given, folds=ONE_WAY_FOLDS)
    groupings = [name for name in GROUPINGS if name in rows.first]
    sample = rows.head(SAMPLE_ROWS).collect(["instruments", "position", *groupings])
    labels = [sample["instruments"][:, start] for start, _, _ in encoder.categories]
    if not labels and all(part.kind == "category" for part in encoder.parts):
        labels = [np.unique(sample["instruments"], axis=0, return_inverse=True)[1]]

    def holds_labels(name: Column) -> bool:
        return any(nestedness(label, sample[name]) > 0.5 for label in labels)

    if "cluster" in sample and holds_labels("cluster"):
        if "second_cluster" in sample and not holds_labels("second_cluster"):
            rows.store(lambda block: {"fold": hashed(block["second_cluster"], seed)})
            return rows.view(lambda block: {"cluster": block["second_cluster"]})
        rows = rows.view(lambda block: {"cluster": block["position"]})
    assign_folds(rows, seed)
    are_small = strata.count >= max(MANY_STRATA, rows.count / SMALL_STRATUM)
    if are_small and not holds_labels("stratum"):
        strata.deal_whole(rows, seed, np.ones(strata.count, bool))
    return rows


def hashed(labels: Tensor, seed: int) -> Tensor:
    """A fold for each label, the same in every block."""
    folds = scramble(labels.cpu().numpy(), seed) % ONE_WAY_FOLDS
    return send(folds.astype(np.int8), labels.device)
