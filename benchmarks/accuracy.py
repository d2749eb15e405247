"""The error of the default estimator beside three EconML peers, on designs with known effects.

An interrupted run goes on where it stopped.
"""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import ivdl_torch
from benchmarks.peers import PEERS, Effect, tuned_linear_driv
from benchmarks.runner import Results, markdown, with_error
from benchmarks.trial import FIRST_SEED, PAPER_SETTINGS, SETTINGS, draw, measures, seeds
from ivdl_torch.datasets import Simulation

OURS = "ivdl"
# The tuned peer is shown for comparison. Ratios are to the three usual set-ups.
OTHERS = PEERS | {"tuned_linear_driv": tuned_linear_driv}
METHODS = (*SETTINGS, *OTHERS)

# The repetitions of each design.
MAIN = {
    "setting_1": 100,
    "setting_2": 100,
    "setting_3": 100,
    "forest_table": 20,
    "large_effect": 10,
    "smooth": 2,
    "steps": 2,
    "patchy": 2,
}
FURTHER = {"one_step": 2, "dense": 2, "heavy_tails": 2, "binary_outcome": 2, "constant": 20}
# Setting 4 is setting 3's data with a false propensity of ½, which only our estimator is told.
REPETITIONS = MAIN | FURTHER | {"setting_4": 100}

# A lead on one design counts for no more than this, so that it cannot carry the mean.
LOWEST_RATIO = 0.2


def default(
    data: Simulation, seed: int, propensity: float | None = None, **settings: str
) -> Effect:
    model = ivdl_torch.IVDL(random_state=seed, **settings)
    roles = {"treatment": data.treatment, "instrument": data.instrument}
    return model.fit(data.X, data.y, **roles, instrument_propensity=propensity).effect


def measure(design: str, method: str, seed: int) -> dict[str, float]:
    data, fresh = draw(design, seed)
    ours = partial(default, propensity=0.5 if design == "setting_4" else None)
    effect = (
        ours(data, seed, **SETTINGS[method]) if method in SETTINGS else OTHERS[method](data, seed)
    )
    return measures(effect(fresh.X), fresh)


def ratio_to_best_peer(records: pd.DataFrame) -> float:
    """Our mean error over the best peer's, on the seeds of one design that all methods have run."""
    errors = records.pivot(index="seed", columns="method", values="error")
    means = errors.reindex(columns=[OURS, *PEERS]).dropna().mean()
    return means[OURS] / means[list(PEERS)].min()


def geometric_mean(ratios: list[float]) -> float:
    return float(np.exp(np.log(np.maximum(ratios, LOWEST_RATIO)).mean()))


def row(records: pd.DataFrame, design: str, column: str, decimals: int) -> dict[str, object]:
    records = records[records.design == design]
    cells = {
        name: with_error(records[column][records.method == name], decimals) for name in METHODS
    }
    counts = sorted(set(records.method.value_counts()))
    return {"design": design, "repetitions": " to ".join(map(str, counts))} | cells


def error_table(records: pd.DataFrame, designs: list[str]) -> str:
    ratios = [ratio_to_best_peer(records[records.design == design]) for design in designs]
    rows = [
        row(records, design, "error", 3) | {"ratio to the best peer": _ratio(ratio)}
        for design, ratio in zip(designs, ratios, strict=True)
    ]
    mean = {"design": "geometric mean", "ratio to the best peer": _ratio(geometric_mean(ratios))}
    return markdown([*rows, mean])


def _ratio(ratio: float) -> str:
    return "–" if np.isnan(ratio) else f"{ratio:.2f}"


def tables(records: pd.DataFrame) -> str:
    records = records.assign(signs=100 * records.signs)
    sections = {
        "Mean squared error (standard error)": error_table(records, list(MAIN)),
        "Further designs": error_table(records, list(FURTHER)),
        "With a false propensity": markdown([row(records, "setting_4", "error", 3)]),
        "Correct signs, in percent": markdown(row(records, s, "signs", 1) for s in PAPER_SETTINGS),
    }
    return "\n\n".join(f"{title}\n\n{table}" for title, table in sections.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--designs", nargs="+", choices=REPETITIONS, default=list(REPETITIONS))
    parser.add_argument("--redo", choices=METHODS, help="drop this method's records first")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    results = Results("accuracy")
    if options.redo:
        results.forget(options.redo, options.designs)
    # Seed by seed, so that a run cut short still covers every design.
    for seed, design, method in product(
        seeds(max(REPETITIONS.values())), options.designs, options.methods
    ):
        if seed in seeds(REPETITIONS[design]) and (method in SETTINGS or design != "setting_4"):
            results.run(design, method, [seed], partial(measure, design, method))
    records = results.frame()
    print(tables(records[records.seed < FIRST_SEED + records.design.map(REPETITIONS)]))


if __name__ == "__main__":
    main()
