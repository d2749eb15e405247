"""Whether a GPU's fewer and larger steps cost any error. Both plans run on the CPU.

Ten million rows are held in memory. An interrupted run goes on where it stopped.
"""

import argparse
import warnings
from functools import partial
from itertools import product
from unittest.mock import patch

import pandas as pd

from benchmarks.runner import Record, Results, markdown, with_error
from benchmarks.trial import draw, seeds
from ivdl_torch import IVDL
from ivdl_torch.learners.neural.recipes import FULL_PACE, MOST_FACTOR

REPETITIONS = {10**6: 3, 10**7: 1}
PLANS = {"cpu": "CPU's plan", "cuda": "GPU's plan"}


def measure(n_rows: int, plan: str, seed: int) -> Record:
    data, fresh = draw("smooth", seed, n_rows)
    model = IVDL(random_state=seed, trainer={"accelerator": "cpu"})
    with patch.dict(MOST_FACTOR, cpu=MOST_FACTOR[plan]), patch.dict(FULL_PACE, cpu=FULL_PACE[plan]):
        model.fit(data.X, data.y, treatment=data.treatment, instrument=data.instrument)
    steps = sum(checks[-1]["step"] for checks in model.history_.values() if checks)
    return {"steps": steps, "error": ((model.effect(fresh.X) - fresh.effect) ** 2).mean()}


def table(records: pd.DataFrame) -> str:
    return markdown(
        {"rows": design, "plan": PLANS[plan], "fits": len(runs)}
        | {"steps, median": f"{runs.steps.median():,.0f}", "error": with_error(runs.error)}
        for (design, plan), runs in records.groupby(["design", "method"])
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", type=int, choices=REPETITIONS, default=REPETITIONS)
    warnings.simplefilter("ignore")
    results = Results("plans")
    for n_rows, plan in product(parser.parse_args().rows, PLANS):
        results.run(f"{n_rows:,}", plan, seeds(REPETITIONS[n_rows]), partial(measure, n_rows, plan))
    print(table(results.frame()))


if __name__ == "__main__":
    main()
