"""A small convolutional encoder beside the default on flat columns, on shifted and noisy digits."""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from sklearn.datasets import load_digits
from torch import nn

from benchmarks.runner import Results, markdown, with_error
from benchmarks.trial import FRESH_ROWS, seeds
from ivdl_torch import IVDL

ROWS = 20_000


def digit_study(seed: int, n_rows: int) -> dict[str, np.ndarray]:
    """The digit sets the instrument's odds, the outcome and the effect. Only its image is seen."""
    random, digits = np.random.default_rng(seed), load_digits()
    lean, level, effect = random.normal(size=(3, 10))
    drawn = random.integers(len(digits.target), size=n_rows)
    padded, digit = np.pad(digits.images / 16, ((0, 0), (1, 1), (1, 1))), digits.target[drawn]
    down, across = (random.integers(3, size=(n_rows, 1)) + np.arange(8) for _ in range(2))
    images = padded[drawn[:, None, None], down[:, :, None], across[:, None]]
    images = (images + 0.15 * random.normal(size=images.shape))[:, None].astype(np.float32)
    hidden, z = random.random(n_rows), random.random(n_rows) < expit(lean[digit])
    a, effect = hidden < 0.2 + 0.5 * z, 1 + effect[digit]
    y = effect * a + (lean + level)[digit] - 2 * hidden + random.normal(size=n_rows)
    return {"X": images, "y": y, "treatment": a, "instrument": z, "effect": effect}


def small_encoder(seed: int) -> nn.Module:
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        first = nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)
        second = nn.Conv2d(16, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)
        return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(128, 32))


def measure(method: str, seed: int) -> dict[str, float]:
    data = digit_study(seed, ROWS + FRESH_ROWS)
    X, truth = data.pop("X"), data.pop("effect")
    X = X if method == "encoder" else X.reshape(len(X), -1)
    settings = {"encoder": small_encoder(seed)} if method == "encoder" else {}
    model = IVDL(random_state=seed, **settings)
    model.fit(X[:ROWS], **{name: values[:ROWS] for name, values in data.items()})
    lower, upper = model.effect_interval(X[ROWS:])
    return {
        "error": np.mean((model.effect(X[ROWS:]) - truth[ROWS:]) ** 2),
        "single intervals cover": np.mean((lower < truth[ROWS:]) & (truth[ROWS:] < upper)),
        "errors that the LATE is off": abs(model.late().value - truth.mean()) / model.late().stderr,
    }


def table(records: pd.DataFrame) -> str:
    records = records.assign(**{"single intervals cover": 100 * records["single intervals cover"]})
    means = records.drop(columns=["design", "seed"]).groupby("method").agg(with_error, 2)
    return markdown(means.reset_index().to_dict("records"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=3)
    warnings.simplefilter("ignore")
    results = Results("images")
    for seed, method in product(seeds(parser.parse_args().repetitions), ("encoder", "flat")):
        results.run("digits", method, [seed], partial(measure, method))
    print(table(results.frame()))


if __name__ == "__main__":
    main()
