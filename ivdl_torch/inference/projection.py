"""The best linear projection: least squares of the scores Γ on chosen columns."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.errors import warn
from ivdl_torch.inference.estimates import Estimate, as_row
from ivdl_torch.inference.groups import blurred
from ivdl_torch.inference.moments import (
    MANY_ROWS,
    copies_of,
    effect_allowance,
    standard_errors,
    sum_by_unit,
    ways,
)
from ivdl_torch.inference.scored import Scored
from ivdl_torch.inference.spillover import spillover
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.features import CategoryColumn


def project(scored: Scored, columns: Any, alpha: float) -> pd.DataFrame:
    """The coefficient table in the user's units. A category's first level is its reference."""
    scores, encoder = scored.scores, scored.encoder(columns)
    design = np.ones((len(scores), 1 + encoder.width))
    design[:, 1:] = encoder.transform(scored.covariates[encoder.columns], warn=False)
    listed = [0] + [1 + place for place, first in enumerate(references(encoder)) if not first]
    weight = scores["weight"].to_numpy(float)
    gram = (design.T * weight) @ design
    kept = independent(gram, listed)
    design = design[:, kept]
    for sentence in blurred(scored, scored.covariates[encoder.columns], design.sum(1)):
        warn(sentence)

    # The features are (x - center) / scale, so this maps their coefficients to those of x.
    rescale = np.diag(np.append(1, 1 / encoder.scale))
    rescale[0, 1:] = -encoder.center / encoder.scale
    estimates = regress(scored, design, gram[np.ix_(kept, kept)], rescale[np.ix_(kept, kept)])

    found = {place: as_row(entry, alpha) for place, entry in zip(kept, estimates, strict=True)}
    table = pd.DataFrame.from_dict(found, orient="index").reindex(listed)
    names = ["(intercept)", *encoder.feature_names]
    return table.set_axis(pd.Index([names[place] for place in listed], name="term"))


def references(encoder: Encoder) -> list[bool]:
    """Which features are the first level of a category."""
    return [
        isinstance(part, CategoryColumn) and bool(part.levels) and place == 0
        for part in encoder.parts
        for place in range(len(part.features))
    ]


def independent(gram: np.ndarray, places: list[int]) -> list[int]:
    """Those of the features that the ones before them do not already span."""
    left, kept = gram.copy(), []
    for place in places:
        if left[place, place] > 1e-10 * gram[place, place]:
            kept.append(place)
            left -= np.outer(left[place], left[place] / left[place, place])
    return kept


def regress(
    scored: Scored, design: np.ndarray, gram: np.ndarray, contrasts: np.ndarray
) -> list[Estimate]:
    """Contrasts of the coefficients, with HC3 errors for rows and CR1 errors for clusters."""
    scores = scored.scores
    weight, target = scores["weight"].to_numpy(float), scores["effect_score"].to_numpy()
    pull = np.linalg.inv(gram) @ design.T * weight  # of each row on each coefficient
    carried = np.zeros((len(gram), 1))
    if scored.schema.level_columns:
        carried = np.linalg.solve(gram, spillover(scored, design, "effect_score").T * weight)
    coefficients = pull @ target + carried.sum(1)
    residual = target - design @ coefficients
    copies = copies_of(scores)
    if "cluster" in scores:
        rows = copies[weight > 0].sum()
        residual *= math.sqrt((rows - 1) / max(rows - len(gram), 1))
    else:
        residual /= (1 - np.einsum("ji,ij->i", pull, design) / copies).clip(1e-8)
    pull = contrasts @ pull
    stderrs = standard_errors(scores, pull * residual + contrasts @ carried)
    stderrs = np.hypot(stderrs, np.abs(pull * effect_allowance(scores)).sum(1))
    # A coefficient may rest on a few units, as that of a rare level does.
    says = [sum_by_unit(scores[[]], pull**2, way) for way in ways(scores)[:2]]
    effective = np.min([each.sum(axis=1) ** 2 / (each**2).sum(axis=1) for each in says], axis=0)
    degrees = np.where(("cluster" in scores) | (effective < MANY_ROWS), effective - 1, math.inf)
    stderrs[degrees < 0.5] = math.inf
    columns = (contrasts @ coefficients, stderrs, degrees.clip(1))
    return [Estimate(*entry) for entry in np.transpose(columns).tolist()]
