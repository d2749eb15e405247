"""How well a fit uses one device, a CPU or a GPU. Run it on an idle machine.

It prints all that a report of the result needs, and nothing that names you or your machine.
"""

import argparse
import re
import time
import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback
from torch.profiler import ProfilerActivity, profile

from benchmarks.designs import with_fresh_rows
from benchmarks.large_designs import LARGE
from benchmarks.runner import markdown
from ivdl_torch import IVDL, __version__
from ivdl_torch.datasets import Simulation, simulate


def now() -> float:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()


class StepClock(Callback):
    """Times the last stage's steps, with all of Lightning's overhead, and counts their products."""

    def __init__(self) -> None:
        self.ticks: list[float] = []
        self.operations = 0

    def on_train_batch_start(self, trainer: Any, module: Any, batch: Any, index: int) -> None:
        if module.stage == "effect" and index % 10 == 0:
            self.ticks.append(now())
            first, *later = (weight.numel() for weight in module.network.weights)
            # A product forward and two backward; the first layer's input needs no gradient.
            self.operations = 2 * len(batch["fold"]) * (2 * first + 3 * sum(later))

    def seconds(self) -> float:
        return float(np.median([after - before for before, after in pairwise(self.ticks)])) / 10


def product_rate(device: str) -> float:
    """Operations a second in a large single-precision matrix product, at best."""
    matrix, rates = torch.ones(2048, 2048, device=device), []
    for _ in range(10):
        start = now()
        matrix @ matrix
        rates.append(2 * 2048**3 / (now() - start))
    return max(rates)


def busy_seconds(work: Callable[[], object]) -> float:
    """How long the GPU computes or copies. The profiler slows the host, so this is a run apart."""
    with profile(activities=[ProfilerActivity.CUDA]) as profiled:
        work()
    events = profiled.profiler.kineto_results.events()
    on_device = (each for each in events if each.device_type() == torch.autograd.DeviceType.CUDA)
    return sum(each.duration_ns() for each in on_device) / 1e9


def draw(design: str, n_rows: int) -> tuple[Simulation, Simulation]:
    if design in LARGE:
        return with_fresh_rows(LARGE[design][0], 3000, n_rows)
    fresh = simulate(design, min(10 * n_rows, 1_000_000), random_state=3001)
    return simulate(design, n_rows, random_state=3000), fresh


def fit(data: Simulation, **settings: Any) -> IVDL:
    roles = {"treatment": data.treatment, "instrument": data.instrument}
    return IVDL(random_state=0, **settings).fit(data.X, data.y, **roles)


def table(printed: str) -> str:
    """One table of what several runs printed."""
    rows = []
    for run in re.split(r"\n(?=.* host threads)", printed):
        header, _, *lines = (
            line[2:-2].split(" | ") for line in run.splitlines() if line[:1] == "|"
        )
        start = {"device": run.split(",")[0], "rows": re.findall(r"([\d,]+) rows;", run)[0]}
        idle = {"GPU idle": next(iter(re.findall(r"idles for (\S+)", run)), None)}
        for line in lines:
            cells = {k: v for k, v in zip(header, line, strict=True) if k != "error"}
            rows.append(start | cells | (idle if cells["width"] == "default" else {}))
    return markdown(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accelerator", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--precision", default="32-true")
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--design", choices=["smooth", *LARGE], default="smooth")
    parser.add_argument("--widths", type=int, nargs="*", default=[48, 128], help="but the default")
    given = parser.parse_args()
    if (is_gpu := given.accelerator == "cuda") and not torch.cuda.is_available():
        parser.error("PyTorch finds no CUDA GPU.")
    warnings.simplefilter("ignore")
    data, fresh = draw(given.design, given.rows)
    trainer = {"accelerator": given.accelerator, "precision": given.precision}
    peak, rows = product_rate(given.accelerator), []
    # The first fit in a process pays for imports and for starting the device.
    fit(simulate("smooth", 2000, random_state=0), trainer=trainer)
    for width in (None, *given.widths):
        clock, start = StepClock(), now()
        model = fit(data, network={"width": width}, trainer=trainer | {"callbacks": [clock]})
        fitted = now()
        effect = model.effect(fresh.X)
        predicted = now()
        rows.append(
            {
                "width": width or "default",
                "fit, seconds": f"{fitted - start:.1f}",
                "step, ms": f"{1000 * clock.seconds():.2f}",
                "share of that rate": f"{clock.operations / clock.seconds() / peak:.1%}",
                "rows predicted a second": f"{round(len(effect) / (predicted - fitted), -4):,.0f}",
                "error": f"{np.mean((effect - fresh.effect) ** 2):.3f}",
            }
        )
        if is_gpu and width is None:
            idle = 1 - busy_seconds(lambda: fit(data, trainer=trainer)) / (fitted - start)
    device = torch.cuda.get_device_name() if is_gpu else "CPU"
    print(f"{device}, {torch.get_num_threads()} host threads; torch {torch.__version__}")
    print(f"ivdl_torch {__version__}; {given.design}, {given.rows:,} rows; {given.precision}")
    if is_gpu:
        print(f"Peak memory: {torch.cuda.max_memory_allocated() / 2**30:.2f} GB")
        print(f"The GPU idles for {idle:.0%} of the default fit")
    print(f"Matrix-multiply rate: {peak / 1e9:,.0f} GFLOP/s\n\n{markdown(rows)}\n")


if __name__ == "__main__":
    main()
