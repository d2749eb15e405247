"""Detect strata that the user gave as ordinary columns.

Where the instrument's odds depend on some discrete columns and on nothing else, each combination
of their values is a lottery. Its own share is then a far better π than any held-out model's.
The guess stands only if the π that was learnt without it adds nothing to those shares.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from torch import Tensor

from ivdl_torch.cautions import Caution
from ivdl_torch.design.resolved import Design
from ivdl_torch.groupwise import demeaned
from ivdl_torch.nn.embeddings import level_index
from ivdl_torch.rows import Block, Column, Rows
from ivdl_torch.rows.columns import CrossFitted
from ivdl_torch.study.schema import Schema
from ivdl_torch.study.strata import MANY_LOST, hidden_variance

# A model learns a few lotteries, or those of a large study, as well. Tiny ones lose their rows.
LEAST_COUNT, LEAST_SIZE, MOST_ROWS = 13, 4, 2**17
# A lottery of this size is not one-sided by chance. Losing this share of the rows to such is said.
NO_CHANCE, SOME_LOST = 30, 0.03
CLEAR = 5  # Standard deviations of χ² that show odds to differ. Fewer would cut on noise.
FALSE_SIGNS = 1e-4  # How often a feature may seem to matter by chance, which costs the usual fit.

LEARNT: tuple[Column, ...] = ("raw_propensity", "fold")
MOST_FOLLOWING = 3  # Standard errors by which the instrument may follow the learnt π within strata.

Unit = np.ndarray | None  # Each row's cluster, numbered.


def detect_strata(
    given: Rows, rows: Rows[CrossFitted], design: Design
) -> tuple[Rows, Schema] | None:
    """If the cross-fitted ``rows`` show strata, the ``given`` ones and the schema with those."""
    schema = design.schema
    is_learnt = design.instrument.has_propensity and "propensity" not in schema.known
    if not is_learnt or rows.count > MOST_ROWS:
        return None
    sources = np.array(schema.covariates.sources + schema.controls.sources, object)
    is_discrete = 1 + (np.diff(rows.sorted_sample) != 0).sum(1) <= len(rows.sample) / LEAST_SIZE
    if not is_discrete.any():
        return None
    units: Column = "cluster" if "cluster" in rows.first else "position"
    found = rows.collect(["features", "instrument", "weight", "position", units, *LEARNT])
    order = np.argsort(found["position"])
    features, z, weight = (found[name][order] for name in ("features", "instrument", "weight"))
    unit = pd.factorize(found[units][order])[0] if units == "cluster" else None
    keys = dict(discrete_keys(rows, features, sources, is_discrete))
    names, stratum = best_combination(keys, z, weight, unit)
    by_value = np.stack([np.bincount(stratum, weight * marks) for marks in (~z, z)])
    is_lost, sizes = (by_value == 0).any(0), np.bincount(stratum, weight > 0).astype(int)
    if len(sizes) < LEAST_COUNT or sizes[is_lost].sum() > MANY_LOST * rows.count:
        return None
    error, is_other = demeaned(z, stratum, weight), ~np.isin(sources, names)
    other_keys = [key for name, key in keys.items() if name not in names]
    if follows(error * weight, stratum, features[:, is_other], other_keys, unit):
        return None
    # Each fold has its own model, whose level in a stratum knows the other folds' instruments.
    learnt, fold = (found[name][order] for name in LEARNT)
    terms = weight * error * demeaned(learnt, stratum * rows.folds + fold, weight)
    if t_statistic(terms, unit) > MOST_FOLLOWING:
        return None

    def of(values: np.ndarray, block: Block) -> Tensor:
        return torch.from_numpy(values).to(rows.device)[block["position"]]

    counts = sizes if unit is None else pd.Series(unit).groupby(stratum).nunique().to_numpy()
    by_row: dict[Column, np.ndarray] = {"stratum": stratum, "usable": ~is_lost[stratum]}
    by_row["inflation"] = hidden_variance(counts)[stratum]
    stratified = given.extended()
    stratified.store(lambda block: {name: of(values, block) for name, values in by_row.items()})
    lost = {"left_out": int(is_lost.sum()), "rows_left_out": int(sizes[is_lost].sum())}
    strata = {"count": len(sizes), **lost, "names_left_out": [], "found_in": names}
    notes = list(schema.warnings)
    if (share := sizes[is_lost & (sizes >= NO_CHANCE)].sum() / rows.count) > SOME_LOST:
        finding = (
            f"{share:.1%} of rows lack overlap: their values of {', '.join(map(repr, names))} "
            "fix the instrument, so they have no say in any average."
        )
        notes.append(Caution("overlap", finding, "Leave them out.", names))
    known = (*schema.known, "propensity")
    return stratified, replace(schema, known=known, strata=strata, warnings=notes)


def discrete_keys(
    rows: Rows, features: np.ndarray, sources: np.ndarray, is_discrete: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Each column of few values, with those values numbered."""
    levels = {sources[each.start]: each for each in rows.categories}
    for name in dict.fromkeys(sources):
        if name in levels:
            yield name, level_index(torch.from_numpy(features), *levels[name]).numpy()
        elif is_discrete[own := sources == name].all():
            columns = pd.DataFrame(features[:, own])
            yield name, columns.groupby(list(columns)).ngroup().to_numpy()


def best_combination(
    keys: dict[str, np.ndarray], z: np.ndarray, weight: np.ndarray, unit: Unit
) -> tuple[list[str], np.ndarray]:
    """Cut by one column after another, for as long as the odds clearly differ within the cells."""
    names: list[str] = []
    stratum = np.zeros(len(z), np.int64)
    while True:
        error, scores = weight * demeaned(z, stratum, weight), {}
        for name in (name for name in keys if name not in names):
            finer = pd.factorize(stratum * (keys[name].max() + 1) + keys[name])[0]
            if finer.max() < len(z) / LEAST_SIZE:
                scores[name] = excess(error, finer, stratum.max() + 1, unit)
        best = max(scores, key=lambda name: scores[name], default=None)
        if best is None or scores[best] < CLEAR:
            return names, stratum
        names.append(best)
        stratum = pd.factorize(stratum * (keys[best].max() + 1) + keys[best])[0]


def follows(
    error: np.ndarray, stratum: np.ndarray, features: np.ndarray, keys: list[np.ndarray], unit: Unit
) -> bool:
    """Whether the instrument's errors still follow any feature, or the levels of another column."""
    ones = np.ones(len(error))
    terms = (error * demeaned(feature, stratum, ones) for feature in features.T)
    scores = np.array([t_statistic(each, unit) for each in terms])
    if not len(scores):
        return False
    together = (scores @ scores - len(scores)) / np.sqrt(2 * len(scores))
    by_level = (excess(error, key, 1, unit) for key in keys)
    alone = np.abs(scores).max() > -ndtri(FALSE_SIGNS / 2 / scores.size)
    return bool(alone or together > CLEAR or any(each > CLEAR for each in by_level))


def t_statistic(terms: np.ndarray, unit: Unit) -> float:
    """Of the terms' sum."""
    sums = terms if unit is None else np.bincount(unit, terms)
    return float(sums.sum() / (np.linalg.norm(sums) or np.inf))


def excess(error: np.ndarray, key: np.ndarray, fitted: int, unit: Unit) -> float:
    """χ² for means of zero at every key, in standard deviations above its own mean."""
    if unit is not None:
        cell, pairs = pd.factorize(key.astype(np.int64) * len(unit) + unit)
        # Cells that each lie in one cluster can be judged only by their rows.
        if len(pairs) > len(np.unique(key)):
            error, key = np.bincount(cell, error), pairs // len(unit)
    sums, squares = np.bincount(key, error), np.bincount(key, error**2)
    degrees = max(int(np.count_nonzero(squares)) - fitted, 1)
    return float((sums**2 / squares.clip(1e-300)).sum() - degrees) / np.sqrt(2 * degrees)
