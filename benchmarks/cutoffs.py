"""Regression discontinuities: the effects' error beside 2SLS, and how often the averages cover.

An interrupted run goes on where it stopped.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.cutoff_designs import DESIGNS, Discontinuity
from benchmarks.runner import Record, Results, markdown, with_error
from benchmarks.trial import seeds
from ivdl_torch import IVDL

# Of our bandwidth. The peer is shown at whichever gave it the least mean error.
MULTIPLES = (1, 1.5, 2, 3)


def interacted_2sls(data: Discontinuity, bandwidth: float) -> np.ndarray:
    """Each row's effect from a local linear fit in which every term is crossed with X."""
    terms, above = np.column_stack([np.ones(len(data.y)), data.X]), data.running >= 0
    kernel = (1 - abs(data.running) / bandwidth).clip(0)
    trends = [np.ones(len(above)), data.running, data.running * above]
    regressors, instruments = (
        np.hstack([terms * each[:, None] for each in (first, *trends)])
        for first in (data.treatment, above)
    )
    weighted = instruments.T * kernel
    return terms @ np.linalg.solve(weighted @ regressors, weighted @ data.y)[: terms.shape[1]]


def measure(design: str, seed: int) -> Record:
    make, n_rows = DESIGNS[design]
    data = make(np.random.default_rng(seed), n_rows)
    model = IVDL(random_state=seed)
    model.fit(data.X, data.y, treatment=data.treatment, running=data.running, cutoff=0)
    summary, table = model.summary().to_dict(), model.compare()
    lower, upper = model.effect_interval(data.X)
    bandwidth, covers = summary["cutoff"]["bandwidth"], table.lower.lt(data.late)
    covers &= table.upper.gt(data.late)
    peers = {f"peer {each}": interacted_2sls(data, each * bandwidth) for each in MULTIPLES}
    effects = {"error": model.effect(data.X)} | peers
    return {name: np.mean((each - data.effect) ** 2) for name, each in effects.items()} | {
        "bandwidth": bandwidth,
        "estimate": table.value["late"],
        **{name: bool(covers[name]) for name in ("late", "ate", "2sls")},
        "rows": np.mean((lower < data.effect) & (data.effect < upper)),
        "bunching": summary["cutoff"]["bunching"]["p_value"] < 0.05,
        "jumps": any(each["clear"] for each in summary["diagnostics"]["balance"]),
    }


def row(design: str, runs: pd.DataFrame) -> Record:
    peer = runs[runs.filter(like="peer").mean().idxmin()]
    shares = {"LATE": "late", "ATE": "ate", "conventional": "2sls", "rows": "rows"}
    shares |= {"bunching": "bunching", "jumps": "jumps"}
    return {
        "design": design,
        "fits": len(runs),
        "error": with_error(runs.error),
        "2SLS's": with_error(peer),
        "ratio": f"{runs.error.mean() / peer.mean():.2f}",
    } | {title: f"{100 * runs[name].mean():.1f}" for title, name in shares.items()}


def table(records: pd.DataFrame) -> str:
    return markdown(row(name, runs) for name, runs in records.groupby("design", sort=False))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--repetitions", type=int, default=300)
    options, results = parser.parse_args(), Results("cutoffs")
    warnings.simplefilter("ignore")
    for seed in seeds(options.repetitions):
        for design in options.designs:
            results.run(design, "ivdl", [seed], partial(measure, design))
    print(table(results.frame()))


if __name__ == "__main__":
    main()
