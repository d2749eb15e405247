"""The whole default fit beside EconML's DRIV, on the smooth design. Run it on an idle machine.

Both get the same cores in the same run. An interrupted run goes on where it stopped.
"""

import argparse
import time
import warnings
from functools import partial

import pandas as pd
import torch

from benchmarks.accuracy import default
from benchmarks.peers import driv
from benchmarks.runner import Results, markdown
from ivdl_torch.datasets import simulate

# Rows, and the repetitions of our fit and of the peer's. Only our time varies much with the draw.
SIZES = {500: (5, 5), 100_000: (8, 2), 1_000_000: (2, 1)}


def measure(method: str, n_rows: int, seed: int) -> dict[str, float]:
    data = simulate("smooth", n_rows, random_state=seed)
    fresh = simulate("smooth", 5000, random_state=seed + 10**6)
    fit = default if method == "ivdl" else partial(driv, threads=torch.get_num_threads())
    start = time.perf_counter()
    effect = fit(data, seed)
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "error": ((effect(fresh.X) - fresh.effect) ** 2).mean()}


def table(records: pd.DataFrame) -> str:
    rows = []
    for design in (f"{n_rows:,}" for n_rows in SIZES):
        own = records[records.design == design]
        ours, peer = (own.seconds[own.method == name] for name in ("ivdl", "driv"))
        if len(ours) and len(peer):
            rows.append(
                {"rows": design, "our fits": len(ours), "our seconds": f"{ours.mean():.1f}"}
                | {"DRIV's fits": len(peer), "DRIV's seconds": f"{peer.mean():.1f}"}
                | {"times as fast": f"{peer.mean() / ours.mean():.1f}"}
            )
    return markdown(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", type=int, choices=SIZES, default=list(SIZES))
    results = Results("speed")
    warnings.simplefilter("ignore")
    for method in ("ivdl", "driv"):
        measure(method, 500, 0)  # Imports that wait for the first fit are not timed.
    for n_rows in parser.parse_args().rows:
        for method, count in zip(("ivdl", "driv"), SIZES[n_rows], strict=True):
            seeds = range(3000, 3000 + count)
            results.run(f"{n_rows:,}", method, seeds, partial(measure, method, n_rows))
    print(table(results.frame()))


if __name__ == "__main__":
    main()
