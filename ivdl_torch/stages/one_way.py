"""Folds on which a row's index can be learnt from other rows that share its instrument."""

from dataclasses import replace

import numpy as np
import pandas as pd
from torch import Tensor

from ivdl_torch.rows import Column, Rows, assign_folds
from ivdl_torch.rows.folds import ONE_WAY_FOLDS
from ivdl_torch.rows.shuffle import scramble
from ivdl_torch.rows.storage import send
from ivdl_torch.study.schema import Schema

SAMPLE_ROWS = 2**16  # More would show how labels nest in a very large study, and take longer.
# Strata that are smaller lose much by being cut among the folds, if they are enough to deal whole.
SMALL_STRATUM, MANY_STRATA = 100, 25


def deal_one_way(loaded: Rows, schema: Schema, seed: int) -> Rows:
    """Store folds that owe nothing to the treatment, and that cut across the instrument's labels.

    Clusters and small strata stay whole, unless a label would then be in one fold only.
    """
    assert schema.instruments is not None
    rows = replace(loaded, folds=ONE_WAY_FOLDS)
    names: list[Column] = ["instruments", "position"]
    names += [name for name in ("cluster", "second_cluster", "stratum") if name in rows.first]  # type: ignore[misc]
    sample = rows.head(SAMPLE_ROWS).collect(names)
    labels = [sample["instruments"][:, start] for start, _, _ in schema.instruments.categories]
    if not labels and all(part.kind == "category" for part in schema.instruments.parts):
        labels = [np.unique(sample["instruments"], axis=0, return_inverse=True)[1]]

    def holds_labels(name: Column) -> bool:
        return any(together(label, sample[name]) > 0.5 for label in labels)

    if "cluster" in sample and holds_labels("cluster"):
        del sample["cluster"]
        if "second_cluster" in sample and not holds_labels("second_cluster"):
            rows.store(lambda block: {"fold": hashed(block["second_cluster"], seed)})
            return rows.view(lambda block: {"cluster": block["second_cluster"]})
        rows = rows.view(lambda block: {"cluster": block["position"]})
    count = schema.strata["count"] if schema.strata else 0
    is_whole = count >= max(MANY_STRATA, rows.count / SMALL_STRATUM) and not holds_labels("stratum")
    if is_whole and "cluster" in sample:
        is_whole = together(sample["cluster"], sample["stratum"]) == 1
    if is_whole:
        folds = np.random.default_rng(seed).permutation(count) % ONE_WAY_FOLDS
        by_stratum = send(folds.astype(np.int8), rows.device)
        rows.store(lambda block: {"fold": by_stratum[block["stratum"]]})
    else:
        assign_folds(rows, seed, balanced=False)
    return rows


def hashed(labels: Tensor, seed: int) -> Tensor:
    """A fold for each label, the same in every block."""
    folds = scramble(labels.cpu().numpy(), seed) % ONE_WAY_FOLDS
    return send(folds.astype(np.int8), labels.device)


def together(inner: np.ndarray, outer: np.ndarray) -> float:
    """The chance that two rows with the same ``inner`` key have the same ``outer`` one."""
    keys = pd.DataFrame({"inner": inner, "outer": outer})
    both, one = (keys.value_counts(names).to_numpy(float) for names in (list(keys), ["inner"]))
    return float(both @ (both - 1) / (one @ (one - 1))) if one.max() > 1 else 1.0
