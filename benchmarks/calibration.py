"""How often the default estimator's intervals cover the truth, and how often its test rejects.

An interrupted run goes on where it stopped.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import ivdl_torch
from benchmarks.runner import Results, in_percent, markdown
from benchmarks.trial import SETTINGS
from ivdl_torch.datasets import Simulation, simulate

FIRST_SEED = 5000
POPULATION_ROWS = 2_000_000
FRESH_ROWS = 2000
PROJECTED = ["x0", "x1", "x2"]
QUARTILES, DIRECT_EFFECT = [0.25, 0.5, 0.75], 0.1

# A draw, and any further arguments of fit.
Draw = tuple[Simulation, dict[str, np.ndarray]]


def built_in(name: str, n_rows: int, random: np.random.Generator) -> Draw:
    return simulate(name, n_rows, random_state=random), {}


def clustered(n_rows: int, random: np.random.Generator) -> Draw:
    """Weighted rows, ten to a cluster on average, whose ATE and LATE differ.

    A cluster shares x1, a shock to the outcome, and its instrument, which depends on x1.
    """
    n_clusters = n_rows // 10
    cluster = random.integers(n_clusters, size=n_rows)
    X = random.uniform(-1, 1, (n_rows, 4))
    X[:, 1] = random.uniform(-1, 1, n_clusters)[cluster]
    coin, shock = random.random(n_clusters)[cluster], random.normal(size=n_clusters)[cluster]
    data = _study(random, X, coin, 0.5 + 0.3 * X[:, 1], 0.3 + 0.5 * expit(3 * X[:, 0]), shock)
    return data, {"groups": cluster, "sample_weight": np.where(X[:, 0] > 0, 2.0, 1.0)}


def weak(n_rows: int, random: np.random.Generator) -> Draw:
    """An instrument that changes the treatment of 1% of the rows."""
    X = random.uniform(-1, 1, (n_rows, 4))
    return _study(random, X, random.random(n_rows), np.full(n_rows, 0.5), 0.01, 0.0), {}


def uneven(n_rows: int, random: np.random.Generator) -> Draw:
    """Compliance of 0.7 on half of the rows and 0.1 on the rest, where the effect is smaller."""
    X = random.uniform(-1, 1, (n_rows, 4))
    compliance = np.where(X[:, 0] > 0, 0.7, 0.1)
    return _study(random, X, random.random(n_rows), np.full(n_rows, 0.5), compliance, 0.0), {}


def lotteries(n_rows: int, random: np.random.Generator) -> Draw:
    """Strata of 25 rows, whose odds run from 0.1 to 0.9 and go with their outcomes."""
    X, stratum = random.uniform(-1, 1, (n_rows, 4)), np.arange(n_rows) // 25
    odds = random.uniform(0.1, 0.9, n_rows // 25)[stratum]
    return _study(random, X, random.random(n_rows), odds, 0.5, 4 * odds), {"strata": stratum}


def found_lotteries(n_rows: int, random: np.random.Generator) -> Draw:
    """The same, with the strata given only as a category among the controls."""
    data, extra = lotteries(n_rows, random)
    return data, {"controls": pd.DataFrame({"lottery": pd.Categorical(extra["strata"])})}


def pairs(n_rows: int, random: np.random.Generator) -> Draw:
    """Matched pairs, one of whose rows gets the instrument."""
    X, pair = random.uniform(-1, 1, (n_rows, 4)), np.arange(n_rows) // 2
    coin = (random.integers(2, size=n_rows // 2)[pair] + np.arange(n_rows)) % 2
    shock = random.normal(size=n_rows // 2)[pair]
    return _study(random, X, coin, np.full(n_rows, 0.5), 0.5, shock), {"strata": pair}


def schools(n_rows: int, random: np.random.Generator) -> Draw:
    """Strata of 40 rows that are also the clusters. They share part of x0, and so of the effect."""
    X, school = random.uniform(-1, 1, (n_rows, 4)), np.arange(n_rows) // 40
    odds, shared = random.uniform(0.2, 0.8, (2, n_rows // 40))[:, school]
    X[:, 0] += 2 * shared - 1
    data = _study(random, X, random.random(n_rows), odds, 0.5, 4 * odds)
    return data, {"strata": school, "groups": school}


def two_way(n_rows: int, random: np.random.Generator) -> Draw:
    """Firms crossed with weeks, 30 by 30 at 2,000 rows. Each moves the instrument and outcome."""
    count = 30 * n_rows // 2000
    X, ways = random.uniform(-1, 1, (n_rows, 4)), random.integers(count, size=(2, n_rows))
    lean, shock = (np.take_along_axis(random.normal(size=(2, count)), ways, 1).sum(0) for _ in "zy")
    coin = ndtr((lean + random.normal(size=n_rows)) / 3**0.5)
    return _study(random, X, coin, np.full(n_rows, 0.5), 0.5, 0.5 * shock), {"groups": ways.T}


def boundary(n_rows: int, random: np.random.Generator) -> Draw:
    """A valid instrument that is on the edge: no complier has an outcome in the outer ranges."""
    X, hidden = random.uniform(-1, 1, (n_rows, 4)), random.random(n_rows)
    propensity = 0.5 + 0.3 * X[:, 1]
    instrument = random.random(n_rows) < propensity
    treatment, kind = hidden < 0.3 + 0.4 * instrument, 1.0 * (hidden < 0.3) - (hidden > 0.7)
    effect, baseline = 1 + X[:, 0], X[:, 1]
    y = baseline + effect * treatment + 8 * kind + random.normal(size=n_rows)
    return Simulation(X, y, treatment, instrument, effect, baseline, propensity), {}


def _study(
    random: np.random.Generator,
    X: np.ndarray,
    coin: np.ndarray,
    propensity: np.ndarray,
    compliance: np.ndarray | float,
    shock: np.ndarray | float,
) -> Simulation:
    hidden, instrument = random.random(len(X)), coin < propensity
    treatment = hidden < 0.15 + compliance * instrument
    effect, baseline = 1 + X[:, 0], X[:, 1]
    y = baseline + effect * treatment + 3 * (0.5 - hidden) + shock + random.normal(size=len(X))
    return Simulation(X, y, treatment, instrument, effect, baseline, propensity)


class Design(NamedTuple):
    draw: Callable[[int, np.random.Generator], Draw]
    n_rows: int
    repetitions: int


AVERAGES = {
    "setting_1": Design(partial(built_in, "setting_1"), 2000, 200),
    "constant": Design(partial(built_in, "constant"), 2000, 400),
    "clustered": Design(clustered, 2000, 200),
    "weak": Design(weak, 2000, 100),
    "uneven": Design(uneven, 4000, 500),
    "lotteries": Design(lotteries, 2000, 400),
    "found_lotteries": Design(found_lotteries, 2000, 200),
    "pairs": Design(pairs, 2000, 200),
    "schools": Design(schools, 2000, 300),
    "two_way": Design(two_way, 2000, 400),
}
# The designs on which the comparison and the compliers' intervals are checked too.
REFEREED = ("constant", "clustered", "lotteries")
DESIGNS = AVERAGES | {
    "boundary": Design(boundary, 2000, 200),
    "smooth_small": Design(partial(built_in, "smooth"), 10_000, 20),
    "steps_small": Design(partial(built_in, "steps"), 10_000, 20),
    "smooth": Design(partial(built_in, "smooth"), 100_000, 6),
    "steps": Design(partial(built_in, "steps"), 100_000, 6),
}


@cache
def truth(design: str) -> dict[str, Any]:
    """The population's averages and projection, from the true effects of a very large draw."""
    data, extra = DESIGNS[design].draw(POPULATION_ROWS, np.random.default_rng(0))
    weight = extra.get("sample_weight", np.ones(POPULATION_ROWS))
    # Given x this averages to δ, so it weights the compliers.
    moved = weight * data.treatment / (data.instrument + data.propensity - 1)
    halves = [data.X[:, 0] <= 0, data.X[:, 0] > 0]
    terms = np.column_stack([np.ones(POPULATION_ROWS), data.X[:, : len(PROJECTED)]])
    ate, late = (np.average(data.effect, weights=by) for by in (weight, moved))
    return {
        "ate": ate,
        "late": late,
        "group_ate": [np.average(data.effect, weights=weight * half) for half in halves],
        "group_late": [np.average(data.effect, weights=moved * half) for half in halves],
        "projection": np.linalg.solve((terms.T * weight) @ terms, (terms.T * weight) @ data.effect),
    }


@cache
def complier_truth(design: str) -> dict[str, Any]:
    """By Abadie's weights on the true propensity, in a very large draw."""
    data, extra = DESIGNS[design].draw(POPULATION_ROWS, np.random.default_rng(0))
    weight = extra.get("sample_weight", np.ones(POPULATION_ROWS))
    if "strata" in extra:
        weight = weight * data.propensity * (1 - data.propensity)
    signed = weight / (data.instrument + data.propensity - 1) / weight.sum()
    untreated, treated = signed * (data.treatment - 1.0), signed * data.treatment
    order, share, late = np.argsort(data.y), treated.sum(), truth(design)["late"]
    low, high = (
        data.y[order][np.searchsorted(np.sort(each[order].cumsum() / each.sum()), QUARTILES)]
        for each in (untreated, treated)
    )
    mean = treated @ (data.y - data.y.mean()) / share + data.y.mean()
    return {
        "itt": late * share,
        "2sls": late,
        "direct_effect": late - DIRECT_EFFECT / share,
        "share": share,
        "outcomes": [mean - late, mean],
        "profile": treated @ data.X[:, :2] / share,
        "quartiles": high - low,
    }


def refereed(model: ivdl_torch.IVDL, true: dict[str, Any]) -> dict[str, Any]:
    compliers, limits = model.compliers(), ["lower", "upper"]
    intervals = {
        "itt": model.compare().loc[["itt"], limits],
        "2sls": model.compare().loc[["2sls"], limits],
        "direct_effect": [model.late().interval(direct_effect=DIRECT_EFFECT)],
        "share": [compliers.share.interval()],
        "outcomes": [compliers.untreated.interval(), compliers.treated.interval()],
        "profile": compliers.covariates[limits][:2],
        "quartiles": model.quantile_effects(QUARTILES)[limits],
    }
    lower, upper = ({k: np.array(v)[:, end] for k, v in intervals.items()} for end in (0, 1))
    return {k: ((lower[k] <= true[k]) & (true[k] <= upper[k])).tolist() for k in intervals}


def covers(intervals: list[tuple[float, float]], value: float) -> bool:
    return any(lower <= value <= upper for lower, upper in intervals)


def averages(model: ivdl_torch.IVDL, half: np.ndarray, true: dict[str, Any]) -> dict[str, Any]:
    """Whether each interval holds its true value."""
    lates = model.late_by(half)
    tables = {
        "group_ate": model.ate_by(half),
        "group_late": lates,
        "projection": model.projection(PROJECTED),
    }
    return {
        "ate": covers([model.ate().interval()], true["ate"]),
        "late": covers([model.late().interval()], true["late"]),
        "robust_set": covers(model.late().robust_set(), true["late"]),
        "group_robust_set": list(map(covers, lates.robust_set, true["group_late"])),
        **{
            name: ((table.lower <= true[name]) & (true[name] <= table.upper)).tolist()
            for name, table in tables.items()
        },
    }


def measure(design: str, seed: int, **settings: str) -> dict[str, Any]:
    """Every check, on one fit."""
    draw, n_rows, _ = DESIGNS[design]
    random = np.random.default_rng(seed)
    (data, extra), (fresh, _) = draw(n_rows, random), draw(FRESH_ROWS, random)
    model = ivdl_torch.IVDL(random_state=seed, **settings)
    model.fit(data.X, data.y, treatment=data.treatment, instrument=data.instrument, **extra)
    lower, upper = model.effect_interval(fresh.X)
    summary = model.summary().to_dict()
    record = {
        "rejects": summary["heterogeneity"]["p_value"] < 0.05,
        "warnings": [each["code"] for each in summary["verdict"]["reasons"]],
        "warned": bool(summary["diagnostics"]["leftover_confounding"]["columns"]),
        "widened": model.late().stderr / model.late().sampling_stderr,
        "pointwise": np.mean((lower <= fresh.effect) & (fresh.effect <= upper)),
        "width": np.mean(upper - lower, dtype=float),
        "error": np.mean((model.effect(fresh.X) - fresh.effect) ** 2),
    }
    if design in AVERAGES:
        record |= averages(model, data.X[:, 0] > 0, truth(design))
    if design in REFEREED:
        record |= refereed(model, complier_truth(design))
    if design in (*REFEREED, "boundary"):
        record["refuted"] = model.validity_test().p_value < 0.05
    return record


def rate(values: pd.Series) -> str:
    """A share in percent. Of several groups or terms, it is the lowest."""
    values = values.dropna().tolist()
    return f"{100 * np.min(np.mean(values, axis=0)):.1f}" if values else "–"


def by_design(records: pd.DataFrame, method: str, key: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """The fits of each design in which ``key`` was measured."""
    records = records[records.method == method].dropna(subset=key)
    return ((name, rows) for name in DESIGNS if len(rows := records[records.design == name]))


def coverage_table(records: pd.DataFrame, method: str = "ivdl") -> str:
    headings = {
        "ate": "ATE",
        "late": "LATE",
        "group_ate": "ATE by group",
        "group_late": "LATE by group",
        "projection": "projection",
        "robust_set": "robust set",
        "group_robust_set": "robust set by group",
    }
    return markdown(
        {"design": name, "rows": f"{DESIGNS[name].n_rows:,}", "fits": len(rows)}
        | {title: rate(rows[key]) for key, title in headings.items()}
        for name, rows in by_design(records, method, "ate")
    )


def referee_table(records: pd.DataFrame, method: str = "ivdl") -> str:
    headings = {
        "itt": "intention to treat",
        "2sls": "2SLS",
        "direct_effect": "LATE with a direct effect",
        "share": "compliers' share",
        "outcomes": "their outcomes",
        "profile": "their covariates",
        "quartiles": "quartile effects",
        "refuted": "validity test rejects",
    }
    return markdown(
        {"design": name} | {title: rate(rows[key]) for key, title in headings.items()}
        for name, rows in by_design(records, method, "refuted")
    )


def variation_table(records: pd.DataFrame, method: str = "ivdl") -> str:
    return markdown(
        {
            "design": name,
            "fits": len(rows),
            "heterogeneity test rejects": rate(rows.rejects),
            "pointwise intervals cover": rate(rows.pointwise),
            "their width in RMSEs": f"{rows.width.mean() / rows.error.mean() ** 0.5:.1f}",
        }
        for name, rows in by_design(records, method, "pointwise")
    )


def warning_table(records: pd.DataFrame, method: str = "ivdl") -> str:
    """Every design but `weak` is sound, and should draw none."""
    codes = {name: rows["warnings"] for name, rows in by_design(records, method, "warnings")}
    if sound := [each for name, each in codes.items() if name != "weak"]:
        codes["all but weak"] = pd.concat(sound)
    return markdown(
        {"design": name, "fits": len(each), "warned": in_percent(each.map(bool))}
        | {"most often of": next((f"`{code}`" for code in each.explode().mode()), None)}
        for name, each in codes.items()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--repetitions", type=int, help="in place of each design's usual number")
    parser.add_argument("--redo", action="store_true", help="drop these designs' records first")
    parser.add_argument("--method", choices=SETTINGS, default="ivdl")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    results = Results("calibration")
    if options.redo:
        results.forget(options.method, options.designs)
    counts = {name: options.repetitions or DESIGNS[name].repetitions for name in options.designs}
    # Seed by seed, so that a run cut short still covers every design.
    for place, design in product(range(max(counts.values())), counts):
        if place < counts[design]:
            fit = partial(measure, design, **SETTINGS[options.method])
            results.run(design, options.method, [FIRST_SEED + place], fit)
    for table in (coverage_table, referee_table, variation_table, warning_table):
        print(table(results.frame(), options.method), end="\n\n")


if __name__ == "__main__":
    main()
