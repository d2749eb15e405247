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
from benchmarks.trial import PAPER_SETTINGS, SETTINGS, draw, measures, seeds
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

# The error and the percentage of correct signs of the paper's best method.
PUBLISHED = dict(
    zip(PAPER_SETTINGS, [(0.405, 84.6), (1.40, 77.9), (0.80, 84.5), (0.441, 83.6)], strict=True)
)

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


def row(records: pd.DataFrame, design: str) -> dict[str, object]:
    """On the seeds that every method has run."""
    own = records[records.design == design]
    errors = own.pivot(index="seed", columns="method", values="error").dropna()
    cells = {name: with_error(errors[name]) for name in METHODS if name in errors}
    return {"design": design, "fits": len(errors)} | cells


def error_table(records: pd.DataFrame, designs: list[str]) -> str:
    ratios = [ratio_to_best_peer(records[records.design == design]) for design in designs]
    rows = [
        row(records, design) | {"ratio to the best peer": _ratio(ratio)}
        for design, ratio in zip(designs, ratios, strict=True)
    ]
    mean = {"design": "geometric mean", "ratio to the best peer": _ratio(geometric_mean(ratios))}
    return markdown([*rows, mean])


def _ratio(ratio: float) -> str:
    return "–" if np.isnan(ratio) else f"{ratio:.2f}"


def paper_table(records: pd.DataFrame) -> str:
    rows = []
    for design, (error, signs) in PUBLISHED.items():
        own = records[records.design == design]
        ratio = with_error(own.error[own.method == OURS] / error, 2)
        shares = {name: with_error(100 * own.signs[own.method == name], 1) for name in METHODS}
        rows.append({"design": design, "our error over the paper's": ratio} | shares)
        rows[-1]["the paper's best"] = str(signs)
    return markdown(rows)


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
    for designs in (MAIN, FURTHER):
        print(error_table(records, list(designs)), end="\n\n")
    print(paper_table(records))


if __name__ == "__main__":
    main()
