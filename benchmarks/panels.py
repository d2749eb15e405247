"""Panels: the effects' error beside 2SLS, how often the averages cover, and the time at scale.

An interrupted run goes on where it stopped.
"""

import argparse
import time
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd

from benchmarks.panel_designs import DESIGNS, Panel
from benchmarks.runner import Record, Results, in_percent, markdown, with_error
from benchmarks.trial import seeds
from ivdl_torch import IVDL
from ivdl_torch.levels import Projection

LARGE = 100_000  # Units, of ten periods each.


def within(data: Panel) -> Projection:
    return Projection(data.absorb.to_numpy(), np.ones(len(data.y)))


def interacted_2sls(data: Panel) -> np.ndarray:
    """Each row's effect from 2SLS in which the treatment and the instrument are crossed with X."""
    terms, net = np.column_stack([np.ones(len(data.y)), data.X]), within(data).residuals
    regressors, instruments = (
        net(np.hstack([terms * each[:, None], data.X]))
        for each in (data.treatment, data.instrument)
    )
    slopes = np.linalg.pinv(instruments.T @ regressors, 1e-9) @ instruments.T @ data.y
    return terms @ slopes[: terms.shape[1]]


@cache
def true_late(design: str) -> float:
    """In a roll-out, units count by how far their offers differ from those of like units."""
    data = DESIGNS[design](np.random.default_rng(0), 4 * LARGE)
    cells = [data.absorb["period"], pd.qcut(data.X[:, 0], 200, labels=False)]
    net = pd.Series(within(data).residuals(1.0 * data.instrument))
    weight = (net - net.groupby(cells).transform("mean")) ** 2
    return float(weight @ data.effect / weight.sum())


def error(design: str, seed: int) -> Record:
    data = DESIGNS[design](np.random.default_rng(seed))
    model = IVDL(random_state=seed, **data.types).fit(**data.roles)
    lower, upper = model.effect_interval(data.X)
    return {
        "error": np.mean((model.effect(data.X) - data.effect) ** 2),
        "peer": np.mean((interacted_2sls(data) - data.effect) ** 2),
        "rows": np.mean((lower < data.effect) & (data.effect < upper)),
    }


def coverage(design: str, seed: int) -> Record:
    """The averages do not depend on the last stage, so that is the quick linear one."""
    data = DESIGNS[design](np.random.default_rng(seed))
    model = IVDL(final="linear", random_state=seed, **data.types).fit(**data.roles)
    ate, late, is_high = model.ate(), model.late(), data.X[:, 0] > 0
    group, summary = model.ate_by(is_high).iloc[1], model.summary().to_dict()
    truth = true_late(design) if summary["fixed_effects"]["rollout"] else data.ate
    tests = summary["fixed_effects"]["rollout"] or {}
    return {
        "ate": (ate.value - data.ate) / ate.stderr,
        "late": (late.value - truth) / late.stderr,
        "group": (group["value"] - data.effect[is_high].mean()) / group["stderr"],
        "warned": bool(summary["warnings"]),
    } | {name: tests[name]["p_value"] for name in ("pre_trends", "drift") if tests}


def size(design: str, seed: int) -> Record:
    """The test of heterogeneity, where the effect is the same for all."""
    data = DESIGNS[design](np.random.default_rng(seed), 500)
    roles = data.roles | {"y": data.y + (1 - data.effect) * data.treatment}
    model = IVDL(final="linear", random_state=seed, **data.types).fit(**roles)
    return {"heterogeneity": model.calibration().p_value}


def seconds(design: str, seed: int) -> Record:
    """Both fits have the same rows and clusters, and the first pays for any warming up."""
    data, times = DESIGNS[design](np.random.default_rng(seed), LARGE), {}
    for name, absorb in {"with": data.absorb, "without": None}.items():
        start = time.perf_counter()
        IVDL(random_state=seed, **data.types).fit(**data.roles | {"absorb": absorb})
        times[name] = time.perf_counter() - start
    return times | {"ratio": times["with"] / times["without"]}


def error_table(records: pd.DataFrame) -> str:
    return markdown(
        {"design": design, "fits": len(runs), "error": with_error(runs.error)}
        | {"2SLS's": with_error(runs.peer), "ratio": f"{runs.error.mean() / runs.peer.mean():.2f}"}
        | {"rows": in_percent(runs["rows"])}
        for design, runs in records[records.method == "error"].groupby("design", sort=False)
    )


def coverage_table(records: pd.DataFrame) -> str:
    rows = []
    for design, runs in records.groupby("design", sort=False):
        found = {name: runs.reindex(columns=[*TITLES])[name].dropna() for name in TITLES}
        found |= {name: found[name].abs() < 1.96 for name in ("ate", "late", "group")}
        found |= {name: found[name] < 0.05 for name in TESTS}
        for name, values in (each for each in found.items() if len(each[1])):
            value = with_error(values, 2) if name == "ratio" else f"{in_percent(values)}%"
            rows.append(
                {"design": design, "fits": len(values), "measure": TITLES[name], "value": value}
            )
    return markdown(rows)


TESTS = {"pre_trends": "pre-trends", "drift": "drift", "heterogeneity": "heterogeneity"}
TITLES = {"ate": "ATE covers", "late": "LATE covers", "group": "group covers", "warned": "warned"}
TITLES |= {name: f"test of {title} rejects" for name, title in TESTS.items()}
TITLES["ratio"] = "time over a fit without absorb"
MEASURES = {"error": (error, 10), "coverage": (coverage, 300), "size": (size, 300)}
MEASURES |= {"seconds": (seconds, 1)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--measures", nargs="*", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--repetitions", type=int)
    options, results = parser.parse_args(), Results("panels")
    warnings.simplefilter("ignore")
    for name in options.measures:
        measure, usual = MEASURES[name]
        designs = ["rollout"] if name == "seconds" else options.designs
        for seed in seeds(options.repetitions or usual):
            for design in designs:
                results.run(design, name, [seed], partial(measure, design))
    records = results.frame()
    print(error_table(records), coverage_table(records), sep="\n\n")


if __name__ == "__main__":
    main()
