"""The whole train command on one process and on two, of one thread each. Run it on an idle machine.

It streams four million rows of the smooth design from eight Parquet parts.
An interrupted run goes on where it stopped.
"""

import argparse
import os
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.runner import RESULTS, Record, Results, markdown, with_error
from benchmarks.scaling import run_command, write_study

ROWS, PARTS = 4 * 10**6, 8
WAYS = {"one process": 1, "two processes": 2}
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def measure(devices: int, seed: int) -> Record:
    trainer = f"{{accelerator: cpu, devices: {devices}}}"
    with TemporaryDirectory(dir=RESULTS) as name:
        write_study(Path(name), ROWS, 20, ROWS // PARTS, seed)
        return run_command(Path(name), "--data.stream", "true", "--trainer", trainer)


def table(records: pd.DataFrame) -> str:
    runs = dict(list(records.groupby("method")))
    alone = runs["one process"].seconds.mean()
    return markdown(
        {"run by": way, "fits": len(runs[way]), "seconds": with_error(runs[way].seconds, 0)}
        | {"times one process's speed": f"{alone / runs[way].seconds.mean():.2f}"}
        for way in WAYS
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=2)
    results = Results("processes")
    os.environ.update(ONE_THREAD)
    for seed in range(3000, 3000 + parser.parse_args().repetitions):
        for way, devices in WAYS.items():
            results.run("smooth", way, [seed], partial(measure, devices))
    print(table(results.frame()))


if __name__ == "__main__":
    main()
