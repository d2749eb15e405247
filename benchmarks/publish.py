"""Write the tables of docs/benchmarks.md again, from the raw results. It measures nothing.

Each table follows a comment that names it: `[//]: # (table: speed)`.
"""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks import (
    ablation,
    accuracy,
    calibration,
    curves,
    cutoffs,
    device,
    general,
    images,
    outcomes,
    panels,
    plans,
    processes,
    scaling,
    speed,
    stability,
    studies,
    tangled,
)
from benchmarks.runner import RESULTS, Results

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
LARGE = tangled.SETS["large"] + tangled.SETS["held_out"]
SMALLER = tangled.SETS["tangled"] + tangled.SETS["tuning"] + tangled.SETS["unseen"]

# By name: the folder of its results, and what makes a table of those.
TABLES: dict[str, tuple[str, Callable[[pd.DataFrame], str]]] = {
    "accuracy": ("accuracy", partial(accuracy.error_table, designs=list(accuracy.MAIN))),
    "further": ("accuracy", partial(accuracy.error_table, designs=list(accuracy.FURTHER))),
    "paper": ("accuracy", accuracy.paper_table),
    "large": ("tangled", partial(tangled.averages_table, names=LARGE)),
    "tangled": (
        "tangled",
        lambda runs: tangled.averages_table(runs[runs.method == tangled.OURS], SMALLER),
    ),
    "tangled overall": ("tangled", tangled.overall_table),
    "large effects": ("tangled", partial(tangled.comparison_table, names=LARGE)),
    "effort": ("tangled", tangled.effort_table),
    "plain": ("tangled", partial(tangled.plain_table, names=list(tangled.REPETITIONS))),
    "rare outcome": ("tangled", tangled.rare_outcome_table),
    "gaussian process": ("tangled", partial(tangled.process_table, names=[*tangled.PROCESS_ROWS])),
    "ablation": ("ablation", ablation.table),
    "stability": ("stability", stability.table),
    "coverage": ("calibration", calibration.coverage_table),
    "referee": ("calibration", calibration.referee_table),
    "variation": ("calibration", calibration.variation_table),
    "warnings": ("calibration", calibration.warning_table),
    "plain coverage": ("calibration", partial(calibration.coverage_table, method="mlp")),
    "plain variation": ("calibration", partial(calibration.variation_table, method="mlp")),
    "general": ("general_error", partial(general.error_table, designs=list(general.MAIN))),
    "more general": ("general_error", partial(general.error_table, designs=list(general.FURTHER))),
    "general coverage": ("general_coverage", general.coverage_table),
    "cutoffs": ("cutoffs", cutoffs.table),
    "panels": ("panels", panels.error_table),
    "panel coverage": ("panels", panels.coverage_table),
    "outcomes": ("outcomes", outcomes.table),
    "curves": ("curves", curves.error_table),
    "bands": ("curves", curves.band_table),
    "images": ("images", images.table),
    "speed": ("speed", speed.table),
    "processes": ("processes", processes.table),
    "plans": ("plans", plans.table),
    "scaling": ("scaling", scaling.table),
    "studies": ("studies", studies.table),
}


def table(name: str) -> str:
    if name == "device":
        return device.table((RESULTS / "device" / "h200.md").read_text("utf-8"))
    folder, make = TABLES[name]
    return make(Results(folder).frame())


def rebuilt(page: str) -> str:
    pattern = r"(\[//\]: # \(table: ([\w ]+)\)\n)(?:\n(?:\|.*\n)+)?"
    return re.sub(pattern, lambda found: f"{found[1]}\n{table(found[2])}\n", page)


if __name__ == "__main__":
    PAGE.write_text(rebuilt(PAGE.read_text("utf-8")), "utf-8")
