"""Any instrument, doses and arms: the error beside EconML's, and how often intervals cover.

An interrupted run goes on where it stopped.
"""

import argparse
import warnings
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd

import ivdl_torch
from benchmarks.accuracy import OURS, geometric_mean
from benchmarks.general_designs import FURTHER, MAIN, WEAK, Study, draw
from benchmarks.general_peers import PEERS
from benchmarks.runner import Results, in_percent, markdown, with_error
from benchmarks.trial import seeds

ERROR_REPETITIONS = 3
# The main designs are smaller here, so that there can be more of them.
COVERAGE_ROWS = 4000
COVERAGE_REPETITIONS = dict.fromkeys([*WEAK, *MAIN], 100) | {"weak_judges": 300}
SHOWN = ["ATE covers", "LATE covers", "robust set covers", "ATE bias", "2SLS bias"]
SHOWN += ["ranges differ", "columns differ", "warned"]


def fit(study: Study, seed: int) -> ivdl_torch.IVDL:
    model = ivdl_torch.IVDL(
        instrument_type="general", treatment_type=study.treatment_type, random_state=seed
    )
    roles = {"treatment": study.treatment, "instrument": study.instrument}
    return model.fit(study.X, study.y, **roles, **study.design)


def error(design: str, method: str, seed: int) -> dict[str, float]:
    study, fresh = draw(design, seed)
    effect = fit(study, seed).effect if method == OURS else PEERS[method](study, seed)
    return {} if effect is None else {"error": np.mean((effect(fresh.X) - fresh.effect) ** 2)}


@cache
def true_ate(design: str) -> np.ndarray:
    return np.atleast_1d(draw(design, 0, 2_000_000)[0].effect.mean(0))


def coverage(design: str, seed: int) -> dict[str, float]:
    """The LATE is judged where the effect is constant: its weights follow the learnt index."""
    model, truth = fit(draw(design, seed, COVERAGE_ROWS)[0], seed), true_ate(design)
    ates = [model.ate(arm) for arm in getattr(model, "arms_", [None])]
    intervals = np.array([each.interval() for each in ates])
    summary = model.summary().to_dict()
    found = {
        "ATE covers": np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1])),
        "ATE bias": np.mean([each.value for each in ates] - truth),
        "warned": any(each["code"] != "weak_instrument" for each in summary["verdict"]["reasons"]),
    }
    if test := summary.get("overidentification"):
        found["ranges differ"] = test["p_value"] < 0.05
    if design in WEAK:
        (lower, upper), sets = model.late().interval(), model.late().robust_set()
        found |= {
            "LATE covers": lower <= truth[0] <= upper,
            "robust set covers": any(low <= truth[0] <= high for low, high in sets),
            "2SLS bias": model.compare().loc["2sls", "value"] - truth[0],
        }
    if design == "three_instruments":
        found["columns differ"] = model.overidentification_test().p_value < 0.05
    return {name: float(value) for name, value in found.items()}


def error_table(records: pd.DataFrame, designs: list[str]) -> str:
    rows, ratios = [], []
    for design in designs:
        errors = records[records.design == design].pivot(index="seed", columns="method")["error"]
        errors = errors.reindex(columns=[OURS, *PEERS]).dropna(axis=1, how="all").dropna()
        errors = errors.reindex(columns=[OURS, *PEERS])
        ratios.append(errors[OURS].mean() / errors[list(PEERS)].mean().min())
        cells = {name: with_error(errors[name], 4) for name in errors}
        rows.append(
            {
                "design": design,
                "fits": len(errors),
                **cells,
                "ratio to the best peer": f"{ratios[-1]:.2f}",
            }
        )
    mean = {"design": "geometric mean", "ratio to the best peer": f"{geometric_mean(ratios):.2f}"}
    return markdown([*rows, mean])


def coverage_table(records: pd.DataFrame) -> str:
    def cell(name: str, values: pd.Series) -> str:
        return with_error(values, 2) if "bias" in name else in_percent(values)

    records = records.reindex(columns=["design", *SHOWN])
    return markdown(
        {"design": design, "fits": len(rows)} | {name: cell(name, rows[name]) for name in SHOWN}
        for design, rows in records.groupby("design")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["error", "coverage"])
    parser.add_argument("--designs", nargs="+", choices=[*MAIN, *FURTHER, *WEAK])
    parser.add_argument("--repetitions", type=int)
    parser.add_argument("--methods", nargs="+", choices=[OURS, *PEERS], default=[OURS, *PEERS])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    results = Results(f"general_{options.measure}")
    if options.measure == "coverage":
        counts = {
            d: options.repetitions or COVERAGE_REPETITIONS[d]
            for d in options.designs or COVERAGE_REPETITIONS
        }
        for seed, design in product(seeds(max(counts.values())), counts):
            if seed in seeds(counts[design]):
                results.run(design, OURS, [seed], partial(coverage, design))
        print(coverage_table(results.frame()))
        return
    designs = options.designs or [*MAIN, *FURTHER]
    for seed, design, method in product(
        seeds(options.repetitions or ERROR_REPETITIONS), designs, options.methods
    ):
        results.run(design, method, [seed], partial(error, design, method))
    for group in (MAIN, FURTHER):
        if shown := [design for design in group if design in designs]:
            print(error_table(results.frame(), shown), end="\n\n")


if __name__ == "__main__":
    main()
