"""One process against two, of one thread each, on a million rows. Run it on an idle machine.

Two separate fits side by side show how far the cores slow each other, which bounds the gain.
An interrupted run goes on where it stopped.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from functools import partial
from itertools import product

from torch import distributed

from benchmarks.runner import Record, Results, markdown, with_error
from ivdl_torch import IVDL
from ivdl_torch.datasets import simulate

# Separate fits at once, and the processes that share each.
WAYS = {"one process": (1, 1), "two processes": (1, 2), "two separate fits": (2, 1)}
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def fit(devices: int, seed: int) -> None:
    """The small fit pays for the imports and for starting the processes, and is not timed."""
    warnings.simplefilter("ignore")
    model = IVDL(random_state=seed, trainer={"accelerator": "cpu", "devices": devices})
    for data in [simulate("smooth", n_rows, random_state=seed) for n_rows in (500, 10**6)]:
        start = time.perf_counter()
        model.fit(data.X, data.y, treatment=data.treatment, instrument=data.instrument)
    seconds, fresh = time.perf_counter() - start, simulate("smooth", 5000, random_state=seed + 1)
    error = float(((model.effect(fresh.X) - fresh.effect) ** 2).mean())
    if devices == 1 or distributed.get_rank() == 0:
        print(json.dumps({"seconds": seconds, "error": error}))


def measure(fits: int, devices: int, seed: int) -> Record:
    command = [sys.executable, "-m", "benchmarks.processes", str(devices), str(seed)]
    start = partial(subprocess.Popen, command, env=os.environ | ONE_THREAD, stdout=subprocess.PIPE)
    children = [start() for _ in range(fits)]
    outputs = [child.communicate()[0] for child in children]
    if any(child.returncode for child in children):
        raise RuntimeError(f"A fit on {devices} devices failed.")
    return json.loads(outputs[0].splitlines()[-1])


def main() -> None:
    results = Results("processes")
    for seed, way in product(range(3000, 3006, 2), WAYS):
        results.run("smooth", way, [seed], partial(measure, *WAYS[way]))
    runs = dict(list(results.frame().groupby("method")))
    alone = runs["one process"].seconds.mean()
    rows = [
        {
            "run by": way,
            "seconds": with_error(runs[way].seconds, 1),
            "times one process's speed": f"{fits * alone / runs[way].seconds.mean():.2f}",
            "error": with_error(runs[way].error),
        }
        for way, (fits, _) in WAYS.items()
    ]
    print(markdown(rows))


if __name__ == "__main__":
    fit(*map(int, sys.argv[1:])) if sys.argv[1:] else main()
