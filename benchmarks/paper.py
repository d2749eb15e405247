"""The two simulation tables of Zhang and Qiao's paper, each figure beside the published one.

An interrupted run goes on where it stopped.
"""

import argparse
import warnings
from functools import lru_cache, partial

import pandas as pd

from benchmarks.paper_methods import METHODS, Values, shared_nuisances
from benchmarks.runner import Results, markdown, with_error
from benchmarks.trial import PAPER_SETTINGS, draw, measures, seeds
from ivdl_torch.datasets import Simulation

# In hundredths, as the paper gives them: a row per setting and a column per method.
PUBLISHED = {
    "error": [
        [121, 97.6, None, 89.6, 66.3, 55.5, 40.5, 42.5],
        [449, 397, None, 149, 150, 164, 140, 142],
        [136, 93, None, 96.6, 552, 194, 80, 81.8],
        [137, 86.2, None, 96.7, 79.5, 103, 44.1, 60.7],
    ],
    "signs": [
        [66.3, 71.4, 84.1, 79.1, 78.3, 81.4, 84.6, 83.7],
        [57.6, 60.8, 55.5, 70.1, 68.8, 77.1, 77.9, 77.2],
        [63.4, 76.2, 79.5, 76.9, 77.1, 80.1, 84.5, 82.8],
        [63.5, 72.1, 78.6, 77, 75.6, 74.1, 83.6, 78.5],
    ],
    "value": [
        [75.4, 81.6, 84.1, 85.4, 84.5, 87.1, 89.9, 88.9],
        [53.1, 61, 81.6, 83.5, 81.6, 89.9, 90.6, 90],
        [73.7, 85.5, 89.4, 85.6, 85.6, 89.3, 93, 91.6],
        [74.5, 84.9, 87.3, 86.3, 84.8, 83.5, 92.6, 87.9],
    ],
}
PUBLISHED_BEST_VALUE = [99.8, 101, 96.7, 97.9]
PUBLISHED["shortfall"] = [
    [round(best - value, 1) for value in values]
    for best, values in zip(PUBLISHED_BEST_VALUE, PUBLISHED["value"], strict=True)
]


@lru_cache(maxsize=1)
def prepare(design: str, seed: int) -> tuple[Simulation, Simulation, Values]:
    data, fresh = draw(design, seed)
    return data, fresh, shared_nuisances(design, data, seed)


def measure(design: str, method: str, seed: int) -> dict[str, float | None]:
    data, fresh, values = prepare(design, seed)
    found = measures(METHODS[method](data, values, seed)(fresh.X), fresh)
    return {**found, "error": None} if method == "IPW-MR" else found


def table(records: pd.DataFrame, designs: tuple[str, ...]) -> str:
    rows = []
    for design in designs:
        place, runs = PAPER_SETTINGS.index(design), records[records.design == design]
        for name, published in PUBLISHED.items():
            ours = {m: with_error(100 * runs[name][runs.method == m], 1) for m in METHODS}
            rows.append({"setting": place + 1, "measure": name} | ours)
            theirs = dict(zip(METHODS, published[place], strict=True))
            rows.append({"setting": "", "measure": "*published*"} | theirs)
    return markdown(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=100)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--redo", nargs="+", choices=METHODS, default=[], help="measure again")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    results, wanted = Results("paper"), seeds(options.repetitions)
    for method in options.redo:
        results.forget(method, PAPER_SETTINGS)
    for seed in wanted:
        for design in PAPER_SETTINGS:
            for method in options.methods:
                results.run(design, method, [seed], partial(measure, design, method))
    records = results.frame().query("seed in @wanted")
    print(f"Means (standard errors) of {options.repetitions} repetitions, in hundredths\n")
    print(table(records, PAPER_SETTINGS[:2]), table(records, PAPER_SETTINGS[2:]), sep="\n\n")


if __name__ == "__main__":
    main()
