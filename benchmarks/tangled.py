"""The default estimator beside a boosted peer and release 0.2.0, on large observational designs.

An interrupted run goes on where it stopped.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import ivdl_torch
from benchmarks import designs, large_designs, unseen_designs
from benchmarks.boosted import Table, boosted
from benchmarks.designs import Study
from benchmarks.runner import Record, Results, markdown, with_error
from benchmarks.trial import SETTINGS, seeds

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "b6d4597"
OURS = "ivdl"
METHODS = (OURS, "boosted", "released")
MORE_EFFORT, MLP = "effort_4", "mlp"
MEASURES = ["error", "distance", "stderr", "sampling_stderr", "covered", "seconds"]
COLUMNS = ["design", "method", "seed", *MEASURES, "ate_distance", "mean", "ate", "true_ate"]
COLUMNS += ["warned"]
OF_ALLOWANCE = ("bias", "reported error")

# A lead on one design counts for no more than this, so that it cannot carry the mean.
LOWEST_RATIO = 0.2
# Root mean squared errors by number of rows, from Frauen and Feuerriegel (2023).
MRIV_NET = {3000: 0.26, 5000: 0.15, 8000: 0.13}
PROCESS_ROWS = {f"gaussian_process_{n_rows}": n_rows for n_rows in MRIV_NET}

DESIGNS = designs.DESIGNS | unseen_designs.UNSEEN | large_designs.LARGE | large_designs.HELD_OUT
DESIGNS |= large_designs.DEEP
COMPARED = {
    "large": list(large_designs.LARGE),
    "held_out": list(large_designs.HELD_OUT),
    "tangled": list(designs.TANGLED),
    "tuning": list(designs.TUNING),
    "unseen": list(unseen_designs.UNSEEN),
}
SETS = COMPARED | {"gaussian_process": list(PROCESS_ROWS)}
REPETITIONS = (
    {name: 2 for names in COMPARED.values() for name in names}
    | dict.fromkeys([*COMPARED["large"], *COMPARED["held_out"], "embedding"], 3)
    | {"deep_network": 1, "rare_outcome": 3}
    | dict.fromkeys(PROCESS_ROWS, 5)
)


def draw(design: str, seed: int) -> tuple[Study, Study]:
    if design in PROCESS_ROWS:
        return designs.draw("gaussian_process", seed, PROCESS_ROWS[design])
    make, n_rows = DESIGNS[design]
    return designs.with_fresh_rows(make, seed, n_rows)


def measure_default(design: str, seed: int, **settings: object) -> Record:
    data, fresh = draw(design, seed)
    model = ivdl_torch.IVDL(random_state=seed, **settings)
    start = time.process_time()
    model.fit(data.X, data.y, treatment=data.treatment, instrument=data.instrument)
    seconds = time.process_time() - start
    late = model.late()
    lower, upper = model.effect_interval(fresh.X)
    return _measures(data, fresh, model.effect, late.value, late.stderr) | {
        # The release allows for no bias.
        "sampling_stderr": getattr(late, "sampling_stderr", late.stderr),
        "covered": float(np.mean((lower < fresh.effect) & (fresh.effect < upper))),
        "ate_distance": abs(model.ate().value - data.effect.mean()) / model.ate().stderr,
        "seconds": seconds,
        "ate": float(model.ate().value),
        "warned": bool(model.summary().to_dict()["diagnostics"]["leftover_confounding"]["found"]),
    }


def measure_boosted(design: str, seed: int) -> Record:
    data, fresh = draw(design, seed)
    start = time.process_time()
    peer = boosted(data, seed)
    seconds = time.process_time() - start
    measures = _measures(data, fresh, peer.effect, peer.late, peer.stderr)
    return measures | {"seconds": seconds, "ate": peer.ate}


def measure_released(design: str, seed: int) -> Record:
    """`measure_default`, in a process whose ``ivdl_torch`` is the release's."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "ivdl_torch"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        code = f"from benchmarks.tangled import _write_record; _write_record({design!r}, {seed})"
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(ROOT)])}
        command = [sys.executable, "-W", "ignore", "-c", code]
        subprocess.run(command, cwd=folder, env=environment, check=True)
        return json.loads(Path(folder, "record.json").read_text())


def _write_record(design: str, seed: int) -> None:
    if not Path(ivdl_torch.__file__).resolve().is_relative_to(Path.cwd()):
        raise RuntimeError(f"Expected the unpacked release, but imported {ivdl_torch.__file__}.")
    Path("record.json").write_text(json.dumps(measure_default(design, seed)))


def _measures(
    data: Study, fresh: Study, effect: Callable[[Table], np.ndarray], late: float, stderr: float
) -> dict[str, float]:
    return {
        "error": float(np.mean((np.asarray(effect(fresh.X)) - fresh.effect) ** 2)),
        "late": float(late),
        "stderr": float(stderr),
        "true_late": data.late,
        "distance": float(abs(late - data.late) / stderr),
        # On the study's own rows, which are the ones that the ATE averages over.
        "mean": float(np.mean(effect(data.X))),
        "true_ate": float(data.effect.mean()),
    }


MEASURE = {OURS: measure_default, "boosted": measure_boosted, "released": measure_released}
MEASURE[MORE_EFFORT] = partial(measure_default, effort=4)
MEASURE[MLP] = partial(measure_default, **SETTINGS[MLP])


def ratio_to_better(records: pd.DataFrame) -> float:
    """Our mean error over the better other's, on the seeds of one design that all have run."""
    errors = records.pivot(index="seed", columns="method", values="error")
    ours, *others = errors.reindex(columns=list(METHODS)).dropna().mean()
    return ours / min(others)


def geometric_mean(ratios: list[float]) -> float:
    """As in `accuracy`, which cannot be imported without loading EconML."""
    return float(np.exp(np.log(np.maximum(ratios, LOWEST_RATIO)).mean()))


def comparison_table(records: pd.DataFrame, names: list[str]) -> str:
    """The effects' error and the time, on the seeds that the other methods have run too."""
    rows, ratios = [], []
    for name in names:
        own = records[records.design == name]
        ratio = ratio_to_better(own)
        ratios += [] if np.isnan(ratio) else [ratio]
        by_method = _by_method(own[own.seed.isin(own.seed[own.method == "boosted"])])
        rows.append(
            {"design": name}
            | {method: with_error(runs.error) for method, runs in by_method.items()}
            | {"ratio": _shown(ratio, 2)}
            | {
                f"seconds, {name}": _shown(runs.seconds.mean(), 0)
                for name, runs in by_method.items()
            }
        )
    if ratios:
        mean = f"{geometric_mean(ratios):.2f}"
        rows.append({"design": f"geometric mean of {len(ratios)}", "ratio": mean})
    return markdown(rows)


def averages_table(records: pd.DataFrame, names: list[str]) -> str:
    rows = []
    for name in names:
        ours, boosted, released = _by_method(records[records.design == name]).values()
        others = {"boosted": boosted.distance.max(), "released": released.distance.max()}
        rows.append({"design": name} | _honesty(ours) | {k: _shown(v) for k, v in others.items()})
    return markdown(rows)


def effort_table(records: pd.DataFrame) -> str:
    own = records[records.design == "deep_network"]
    by_effort = {1: own[own.method == OURS], 4: own[own.method == MORE_EFFORT]}
    return markdown(
        {"effort": effort}
        | _honesty(runs)
        | {"effects' error": with_error(runs.error), "seconds": _shown(runs.seconds.mean(), 0)}
        for effort, runs in by_effort.items()
    )


def plain_table(records: pd.DataFrame, names: list[str]) -> str:
    """The plain neural estimator beside the default, on the draws that it has run."""
    rows = []
    for name in names:
        own = records[records.design == name]
        if len(plain := own[own.method == MLP]):
            default = own[(own.method == OURS) & own.seed.isin(plain.seed)]
            errors = {"error over the default's": _shown(plain.error.mean() / default.error.mean())}
            warned = {"fits that warned": int(plain.warned.sum())}
            honesty = {k: v for k, v in _honesty(plain).items() if k not in OF_ALLOWANCE}
            rows.append({"design": name} | errors | honesty | warned)
    return markdown(rows)


def _honesty(runs: pd.DataFrame) -> dict[str, object]:
    width = runs.stderr / runs.sampling_stderr
    return {
        "fits": len(runs),
        "bias": _shown((runs.distance * width).mean()),
        "reported error": _shown(width.mean()),
        "LATE off by": _shown(runs.distance.max()),
        "ATE off by": _shown(runs.ate_distance.max()),
        "rows covered, %": _shown(100 * runs.covered.mean(), 0),
    }


def overall_table(records: pd.DataFrame) -> str:
    ours = records[records.method == OURS]
    sets = {
        "large": SETS["large"] + SETS["held_out"],
        "all": [name for names in COMPARED.values() for name in names],
    }
    rows = []
    for title, names in sets.items():
        runs = ours[ours.design.isin(names)]
        width = runs.stderr / runs.sampling_stderr
        rows.append(
            {
                "designs": title,
                "fits": len(runs),
                "the LATE's interval held": (runs.distance < 1.96).sum(),
                "the ATE's held": (runs.ate_distance < 1.96).sum(),
                "bias": _shown(np.exp(np.log((runs.distance * width).clip(1)).mean())),
                "reported error": _shown(np.exp(np.log(width).mean())),
            }
        )
    return markdown(rows)


def rare_outcome_table(records: pd.DataFrame) -> str:
    by_method = _by_method(records[records.design == "rare_outcome"])
    columns = {"mean single effect": "mean", "ATE": "ate", "true ATE": "true_ate"}
    return markdown(
        {"method": method}
        | {title: with_error(runs[column]) for title, column in columns.items()}
        | {"error": with_error(runs.error, 4), "LATE off by": _shown(runs.distance.max())}
        for method, runs in by_method.items()
        if len(runs)
    )


def process_table(records: pd.DataFrame, names: list[str]) -> str:
    rows = []
    for name in names:
        by_method = _by_method(records[records.design == name])
        rows.append(
            {"rows": f"{PROCESS_ROWS[name]:,}"}
            | {method: with_error(runs.error**0.5) for method, runs in by_method.items()}
            | {"MRIV-Net, as published": MRIV_NET[PROCESS_ROWS[name]]}
            | {"LATE off by": _shown(by_method[OURS].distance.max())}
        )
    return markdown(rows)


def _by_method(records: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return {method: records[records.method == method] for method in METHODS}


def _shown(value: float, decimals: int = 1) -> str:
    return "–" if np.isnan(value) else f"{value:.{decimals}f}"


def tables(records: pd.DataFrame, names: list[str]) -> str:
    records = records.reindex(columns=COLUMNS).astype(dict.fromkeys(COLUMNS[3:], float))
    asked = {title: [name for name in SETS[title] if name in names] for title in SETS}
    sections = {}
    for title in (title for title in COMPARED if asked[title]):
        sections[f"The {title} designs: the averages"] = averages_table(records, asked[title])
        sections[f"The {title} designs: the effects"] = comparison_table(records, asked[title])
    if (records.method == MLP).any():
        sections["The plain neural estimator"] = plain_table(records, names)
    if "deep_network" in names:
        sections["deep_network"] = effort_table(records)
    if "rare_outcome" in names:
        sections["rare_outcome"] = rare_outcome_table(records)
    if asked["gaussian_process"]:
        table = process_table(records, asked["gaussian_process"])
        sections["gaussian_process: root mean squared error"] = table
    key = (
        f"{overall_table(records)}\n\nThe bias and the reported error are the LATE's, as means in "
        "sampling errors. An average is off by so many of its reported errors, at worst over the "
        "seeds; so are the other methods' LATEs. The effects' error is their mean squared error, "
        "and the ratio is to the better of the other two. Seconds are the processor's, for the fit."
    )
    return "\n\n".join([*(f"{title}\n\n{table}" for title, table in sections.items()), key])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--designs",
        nargs="+",
        choices=[*SETS, *REPETITIONS],
        default=list(REPETITIONS),
        help="designs, or whole sets of them",
    )
    parser.add_argument("--methods", nargs="+", choices=MEASURE, default=METHODS)
    parser.add_argument("--repetitions", type=int, help="in place of each design's usual number")
    parser.add_argument("--redo", choices=MEASURE, help="drop this method's records first")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    wanted = {
        name: seeds(REPETITIONS[name] if options.repetitions is None else options.repetitions)
        for choice in options.designs
        for name in SETS.get(choice, [choice])
    }
    results = Results("tangled")
    if options.redo:
        results.forget(options.redo, wanted)
    # Seed by seed, so that a run cut short still covers every design.
    for seed, design, method in product(max(wanted.values(), key=len), wanted, options.methods):
        if seed in wanted[design]:
            print(f"{design}, {method}, seed {seed}", file=sys.stderr, flush=True)
            results.run(design, method, [seed], partial(MEASURE[method], design))
    records = results.frame().reindex(columns=COLUMNS)
    reported = [row.seed in wanted.get(row.design, ()) for row in records.itertuples()]
    print(tables(records.loc[reported], list(wanted)))


if __name__ == "__main__":
    main()
