"""How a general instrument moves the treatment, and which steps of a dose it moves."""

from typing import Any

import numpy as np
import pandas as pd

from ivdl_torch.inference.adjusting import Adjuster
from ivdl_torch.inference.estimates import as_record, as_row, number
from ivdl_torch.inference.moments import Moments, average, quantiles, reweighted
from ivdl_torch.inference.scored import Scored
from ivdl_torch.study.encoding import Encoder
from ivdl_torch.study.features import CategoryColumn, NumberColumn, Part

# More ranges of an instrument, steps of a dose and columns show finer detail, and more noise.
RANGES, MOST_STEPS, MOST_COLUMNS = 6, 20, 6


def reading(part: Part) -> str:
    """In words, what one of the instrument's columns was read as."""
    if isinstance(part, CategoryColumn):
        return f"{len(part.levels + (part.rare or [])):,} labels"
    return f"a {part.kind}"


def instrument_gap(scored: Scored, encoder: Encoder) -> float | None:
    """How far apart the two signs of g are in the instrument's units, if it is one number."""
    if len(encoder.parts) > 1 or encoder.parts[0].kind != "number":
        return None
    values = encoder.transform(scored.instruments, warn=False)[:, 0] * encoder.scale[0]
    return average(scored.scores, Adjuster(scored).score(values)).value


def first_stage(scored: Scored, encoder: Encoder) -> dict[str, dict[str, Any]]:
    """The mean treatment, net of the covariates, by the values of each leading column."""
    assert scored.instruments is not None
    rows, found, spreads = scored.scores, {}, {}
    for part in encoder.parts:
        values = part.read(scored.instruments[part.name], part.name, None)
        grouping, group, names = groups_of(part, values, rows)
        points: list[dict[str, Any]] = [
            {"group": name, **as_record(average(rows, rows["surprise"], group == place))}
            for place, name in enumerate(names)
            if rows["weight"].to_numpy()[group == place].any()
        ]
        found[part.name] = {"grouping": grouping, "points": points}
        spreads[part.name] = sum(
            (each["value"] / (each["stderr"] or np.inf)) ** 2 - 1 for each in points
        )
    leading = sorted(found, key=lambda name: -spreads[name])[:MOST_COLUMNS]
    return {name: entry for name, entry in found.items() if name in leading}


def groups_of(
    part: Part, values: np.ndarray, rows: pd.DataFrame
) -> tuple[str, np.ndarray, list[str]]:
    """Group the rows by label or value. Many labels are ranked by the recentred instrument."""
    if not isinstance(part, NumberColumn) and part.levels:
        return "label", values, part.levels
    if not isinstance(part, NumberColumn):
        recentred = np.where(rows["instrument"], 1, -1) * rows["tilt"].to_numpy()
        edges = quantiles(rows, recentred, np.arange(1, RANGES) / RANGES)
        names = ["lowest", *map(str, range(2, RANGES)), "highest"]
        return "rank", np.searchsorted(edges, recentred), names
    edges = np.unique(values)
    if len(edges) > RANGES:
        edges = np.unique(quantiles(rows, values, np.arange(1, RANGES + 1) / RANGES - 1e-12))
    group = np.searchsorted(edges, values).clip(max=len(edges) - 1)
    middles = pd.Series(values).groupby(group).median().reindex(range(len(edges)), fill_value=0)
    as_date = part.kind == "date"
    return (
        "value",
        group,
        [str(np.datetime64(int(v), "D")) if as_date else number(v) for v in middles],
    )


def dose_weights(scored: Scored, alpha: float) -> pd.DataFrame:
    """The LATE is the mean of the slopes between these doses, under these weights."""
    rows, adjuster = scored.scores, Adjuster(scored)
    # The stored doses are good to seven digits of their scale.
    dose = (
        rows["treatment"]
        .to_numpy()
        .round(5 - int(np.ceil(np.log10(scored.schema.treatment_scale))))
    )
    edges = np.unique(dose[rows["weight"] > 0])
    if len(edges) > MOST_STEPS + 1:
        usual = pd.Series(dose).mode()[0]  # It may be nearly all, as a dose of zero often is.
        inner = quantiles(reweighted(rows, dose != usual), dose, np.arange(1, 10) / 10)
        edges = np.unique([edges[0], *inner, edges[-1]])
    steps = list(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True))
    scores = [adjuster.score(dose.clip(low, high) - low) for low, high in steps]
    moments = Moments.of(rows, *scores, np.sum(scores, axis=0))
    table = [as_row(moments.ratio(place, len(steps)), alpha) for place in range(len(steps))]
    return pd.DataFrame(table, pd.MultiIndex.from_tuples(steps, names=["from", "to"]))
