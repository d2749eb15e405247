"""What each special mechanism of the default earns: the error without it, over that with it.

A design is fitted again only without the mechanisms that acted in its default fit. An interrupted
run goes on where it stopped.
"""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch

from benchmarks import tangled, trial
from benchmarks.designs import Study, observe, with_fresh_rows
from benchmarks.runner import Record, Results, markdown
from ivdl_torch import IVDL
from ivdl_torch.datasets import Simulation

SMALL = ("setting_1", "setting_2", "setting_3", "forest_table", "large_effect", "constant")
SOUND = ("smooth", "steps", "patchy", "one_step", "dense", "heavy_tails", "binary_outcome")
# The held-out designs choose nothing, so they are left out.
TANGLED = (*tangled.SETS["tangled"], *tangled.SETS["tuning"], *tangled.SETS["large"])
REPETITIONS = dict.fromkeys([*SMALL, "uneven_noise"], 5) | dict.fromkeys(SOUND + TANGLED, 1)
FIRST_SEED = 100  # A choice between mechanisms is tuning.


@dataclass(frozen=True)
class Mechanism:
    """``without`` takes the function at ``path`` and its arguments, and stands in for it.

    ``has_acted`` judges by what the function gave. One that ``is_last_stage`` is switched off
    there alone, in a refit.
    """

    path: str
    without: Callable[..., Any]
    has_acted: Callable[[Any], bool] = lambda result: result is not None and result is not False
    is_last_stage: bool = True


def nothing(*arguments: Any) -> None:
    return None


def plain_adam(optimizer_for: Callable[..., Any], network: torch.nn.Module, schedule: Any) -> Any:
    return optimizer_for(torch.nn.ModuleList([network]), schedule)


def no_pairs(fit_pairs: Callable[..., Any], *arguments: Any) -> Any:
    paired = fit_pairs(*arguments)
    paired.weights.zero_()
    return paired


MECHANISMS = {
    "second output": Mechanism("stages.effects.auxiliary_regression", lambda *_: {}),
    "products of curves": Mechanism("learners.auto.fit_pairs", no_pairs),
    "sharper knots": Mechanism(
        "learners.closed_form.shapes.Dictionary.sharpened", lambda _, same, *__, **___: same
    ),
    "noise weights": Mechanism("stages.effects.weigh_by_noise", nothing),
    "input scales": Mechanism(
        "learners.neural.networks.input_scales", lambda scales, rows: (scales(rows) > 0).float()
    ),
    "orthogonal gradients": Mechanism(
        "learners.neural.modules.optimizer_for", plain_adam, lambda result: bool(result[1])
    ),
    "fine cells": Mechanism("learners.heads.fit_cells", nothing, is_last_stage=False),
    "products of levels": Mechanism(
        "nn.residual.pair_products", lambda _, vectors: 0 * vectors[0], is_last_stage=False
    ),
}


@contextmanager
def replaced(mechanism: Mechanism, stand_in: Callable[..., Any]) -> Iterator[None]:
    path = f"ivdl_torch.{mechanism.path}"
    original = resolve_name(path)
    with patch(path, lambda *given, **named: stand_in(original, *given, **named)):
        yield


def uneven_noise(random: np.random.Generator, n_rows: int) -> Study:
    """Noise that grows with a column, as money's does. No other design has any."""
    X = random.normal(size=(n_rows, 5))
    shapes = {"lean": X[:, 0], "baseline": X[:, 0], "effect": 1 + np.tanh(X[:, 1]) + X[:, 2] / 2}
    return observe(random, X, **shapes, noise=np.exp(0.7 * X[:, 0]))


def draw(design: str, seed: int) -> tuple[Simulation, Simulation]:
    if design == "uneven_noise":
        return with_fresh_rows(uneven_noise, seed, 5000)
    return (tangled if design in TANGLED else trial).draw(design, seed)


def fit(data: Simulation, seed: int) -> IVDL:
    roles = {"treatment": data.treatment, "instrument": data.instrument}
    return IVDL(random_state=seed).fit(data.X, data.y, **roles)


def watched_fit(data: Simulation, seed: int) -> tuple[IVDL, set[str]]:
    """The default, and the mechanisms that acted in it."""
    acted = set()

    def watch(name: str, original: Callable[..., Any], *given: Any, **named: Any) -> Any:
        result = original(*given, **named)
        if MECHANISMS[name].has_acted(result):
            acted.add(name)
        return result

    with ExitStack() as stack:
        for name, mechanism in MECHANISMS.items():
            stack.enter_context(replaced(mechanism, partial(watch, name)))
        return fit(data, seed), acted


def measure(design: str, seed: int) -> Record:
    """The effects' error, by default and without each mechanism that acted."""
    print(f"{design}, seed {seed}", file=sys.stderr, flush=True)
    data, fresh = draw(design, seed)
    default, acted = watched_fit(data, seed)
    models = {"default": default}
    for name in (name for name in MECHANISMS if name in acted):
        mechanism = MECHANISMS[name]
        with replaced(mechanism, mechanism.without):
            models[name] = default.refit() if mechanism.is_last_stage else fit(data, seed)
    return {name: np.mean((m.effect(fresh.X) - fresh.effect) ** 2) for name, m in models.items()}


def table(records: pd.DataFrame) -> str:
    rows, default = [], records.groupby("design")["default"].mean()
    for name in (name for name in records if name not in ("design", "method", "seed", "default")):
        ratios = records[name].fillna(records["default"]).groupby(records.design).mean() / default
        logs = np.log(ratios)
        acted = logs[records.dropna(subset=name).design.unique()]
        rows.append(
            {
                "without": name,
                "designs where it acts": len(acted),
                "ratio there": f"{np.exp(acted.mean()):.2f}",
                f"ratio over all {len(logs)}": f"{np.exp(logs.mean()):.2f}",
                "highest": f"{ratios.max():.2f}",
                "on": ratios.idxmax(),
                "lowest": f"{ratios.min():.2f}",
            }
        )
    return markdown(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="*", choices=REPETITIONS, default=list(REPETITIONS))
    warnings.simplefilter("ignore")
    results = Results("ablation")
    for design in parser.parse_args().designs:
        seeds = range(FIRST_SEED, FIRST_SEED + REPETITIONS[design])
        results.run(design, "ivdl", seeds, partial(measure, design))
    print(table(results.frame()))


if __name__ == "__main__":
    main()
