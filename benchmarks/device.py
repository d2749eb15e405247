"""How well a fit uses one device, a CPU or a GPU. Run it on an idle machine.

It prints all that a report of the result needs, and nothing that names you or your machine.
"""

import argparse
import time
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback

from benchmarks.runner import markdown
from ivdl_torch import IVDL, __version__
from ivdl_torch.datasets import simulate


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accelerator", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--precision", default="32-true")
    parser.add_argument("--rows", type=int, default=100_000)
    given = parser.parse_args()
    data = simulate("smooth", given.rows, random_state=3000)
    fresh = simulate("smooth", min(10 * given.rows, 1_000_000), random_state=3001)
    if (is_gpu := given.accelerator == "cuda") and not torch.cuda.is_available():
        parser.error("PyTorch finds no CUDA GPU.")
    peak, rows = product_rate(given.accelerator), []
    # The first fit in a process pays for imports and for starting the device.
    roles = {"treatment": data.treatment[:2000], "instrument": data.instrument[:2000]}
    IVDL(trainer={"accelerator": given.accelerator}).fit(data.X[:2000], data.y[:2000], **roles)
    for width in (None, 48, 128):
        clock = StepClock()
        trainer = {"accelerator": given.accelerator, "precision": given.precision}
        model = IVDL(network={"width": width}, trainer=trainer | {"callbacks": [clock]})
        model.set_params(random_state=0)
        start = now()
        model.fit(data.X, data.y, treatment=data.treatment, instrument=data.instrument)
        fitted = now()
        effect = model.effect(fresh.X)
        predicted = now()
        rows.append(
            {
                "width": width or "default",
                "fit, seconds": f"{fitted - start:.1f}",
                "step, ms": f"{1000 * clock.seconds():.2f}",
                "share of that rate": f"{clock.operations / clock.seconds() / peak:.0%}",
                "rows predicted a second": f"{round(len(effect) / (predicted - fitted), -4):,.0f}",
                "error": f"{np.mean((effect - fresh.effect) ** 2):.3f}",
            }
        )
    device = torch.cuda.get_device_name() if is_gpu else f"CPU, {torch.get_num_threads()} threads"
    print(f"{device}; torch {torch.__version__}; ivdl_torch {__version__}")
    print(f"{given.rows:,} rows; precision {given.precision}")
    if is_gpu:
        print(f"Peak memory: {torch.cuda.max_memory_allocated() / 2**30:.2f} GB")
    print(f"Matrix-multiply rate: {peak / 1e9:,.0f} GFLOP/s\n\n{markdown(rows)}")


if __name__ == "__main__":
    main()
