"""How much each recorded column explains of the instrument and the outcome, beside the others."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from ivdl_torch.groupwise import demeaned_columns
from ivdl_torch.inference.moments import sample_rows, sample_size
from ivdl_torch.inference.scored import Scored
from ivdl_torch.inference.spillover import projection_of
from ivdl_torch.study.linear_index import ROWS_PER_TERM, linear_index, with_bends

RIDGE = 1e-9


def partial_shares(scored: Scored) -> pd.DataFrame:
    """What a column adds to an additive regression, over what that leaves, less its luck.

    These are the gain statistics of Chernozhukov and others, without a refit of the networks.
    """
    schema = scored.schema
    encoders = [each for each in (schema.covariates, schema.controls) if each.width]
    sources = [source for encoder in encoders for source in encoder.sources]
    scored = sampled(scored, sample_size(len(sources)))
    rows, covariates = scored.scores, scored.covariates
    found = pd.DataFrame(columns=["instrument", "outcome"], dtype=float).rename_axis("column")
    if not 0 < len(sources) <= 2 * len(rows) / ROWS_PER_TERM:
        return found
    parts = [each.transform(covariates[each.columns], warn=False) for each in encoders]
    terms, places = with_bends(np.hstack(parts).astype(float))
    owners = np.array(sources)[places]
    table = np.column_stack([terms, instrument_of(scored), rows["outcome"]])
    weight = rows["weight"].to_numpy(float)
    if schema.level_columns:
        net = projection_of(scored).residuals(table)
    else:
        net = demeaned_columns(table, rows.get("stratum", np.zeros(len(rows))), weight)
    gram = net.T * weight @ net
    # What the fixed effects or strata absorb keeps its scale, and so falls under the ridge.
    sizes = np.sqrt(weight.sum() * np.where(np.ptp(table, 0) > 0, table.var(0), 1))
    gram = gram / np.outer(sizes, sizes) + RIDGE * np.eye(len(gram))
    absorbed = rows.filter(["stratum", *schema.level_columns]).nunique().sum()
    degrees = max(np.count_nonzero(weight) - absorbed - len(gram), 1)
    shares = {"instrument": gains(gram[:-1, :-1], owners, degrees)}
    shares["outcome"] = gains(gram, owners, degrees)
    return pd.DataFrame(shares).rename_axis("column")


def sampled(scored: Scored, most: int) -> Scored:
    """About so many rows. Fixed effects need all the rows of their finest levels."""
    places = sample_rows(pd.DataFrame(index=range(len(scored.scores))), most).index.to_numpy()
    if names := scored.schema.level_columns:
        level = scored.scores[scored.scores[names].max().idxmax()].to_numpy()
        places = np.flatnonzero(pd.factorize(level)[0] % math.ceil(len(level) / most) == 0)
    tables = {name: getattr(scored, name) for name in ("scores", "covariates", "instruments")}
    return replace(scored, **{k: v.take(places) for k, v in tables.items() if v is not None})


def instrument_of(scored: Scored) -> np.ndarray:
    """As it was before any adjustment. A general one is reduced to a number."""
    rows, encoder, table = scored.scores, scored.schema.instruments, scored.instruments
    if encoder is None or table is None:
        return rows.get("offer", rows["instrument"]).to_numpy(float)
    taken, has_weight = rows["treatment"].to_numpy(float), rows["weight"].to_numpy() > 0
    return linear_index(encoder, table, taken, has_weight)


def gains(gram: np.ndarray, owners: np.ndarray, degrees: int) -> dict[str, float]:
    """For the regression of the last column on the rest, by the owner of each leading term."""
    inverse = np.linalg.inv(gram[:-1, :-1])
    slopes = inverse @ gram[:-1, -1]
    left = gram[-1, -1] - slopes @ gram[:-1, -1]
    found = {}
    for name in dict.fromkeys(owners.tolist()):
        own = np.flatnonzero(owners == name)
        added = slopes[own] @ np.linalg.solve(inverse[np.ix_(own, own)], slopes[own])
        found[name] = float(np.clip(added / left - len(own) / degrees, 0, 1))
    return found
