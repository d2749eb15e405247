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
from benchmarks.trial import seeds

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "b6d4597"
OURS = "ivdl"
METHODS = (OURS, "boosted", "released")
MEASURES = ["error", "distance", "warned", "seconds", "mean", "ate", "true_ate"]
COLUMNS = ["design", "method", "seed", *MEASURES]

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
    dict.fromkeys(SETS["large"] + SETS["held_out"] + SETS["tangled"], 2)
    | dict.fromkeys(SETS["tuning"] + SETS["unseen"], 1)
    | {"rare_outcome": 3}
    | dict.fromkeys(PROCESS_ROWS, 5)
)


def draw(design: str, seed: int) -> tuple[Study, Study]:
    if design in PROCESS_ROWS:
        return designs.draw("gaussian_process", seed, PROCESS_ROWS[design])
    make, n_rows = DESIGNS[design]
    return designs.with_fresh_rows(make, seed, n_rows)


def measure_default(design: str, seed: int) -> Record:
    data, fresh = draw(design, seed)
    model = ivdl_torch.IVDL(random_state=seed)
    start = time.process_time()
    model.fit(data.X, data.y, treatment=data.treatment, instrument=data.instrument)
    seconds = time.process_time() - start
    late, diagnostics = model.late(), model.summary().to_dict()["diagnostics"]
    lower, upper = model.effect_interval(fresh.X)
    return _measures(data, fresh, model.effect, late.value, late.stderr) | {
        # The release allows for no bias.
        "sampling_stderr": getattr(late, "sampling_stderr", late.stderr),
        "covered": float(np.mean((lower < fresh.effect) & (fresh.effect < upper))),
        "ate_distance": abs(model.ate().value - data.effect.mean()) / model.ate().stderr,
        "warned": (diagnostics.get("leftover_confounding") or {}).get("found"),
        "seconds": seconds,
        "ate": float(model.ate().value),
    }


def measure_boosted(design: str, seed: int) -> Record:
    data, fresh = draw(design, seed)
    start = time.process_time()
    peer = boosted(data, seed)
    seconds = time.process_time() - start
    measures = _measures(data, fresh, peer.effect, peer.late, peer.stderr)
    return measures | {"warned": None, "seconds": seconds, "ate": peer.ate}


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


def ratio_to_better(records: pd.DataFrame) -> float:
    """Our mean error over the better other's, on the seeds of one design that all have run."""
    errors = records.pivot(index="seed", columns="method", values="error")
    ours, *others = errors.reindex(columns=list(METHODS)).dropna().mean()
    return ours / min(others)


def geometric_mean(ratios: list[float]) -> float:
    """As in `accuracy`, which cannot be imported without loading EconML."""
    return float(np.exp(np.log(np.maximum(ratios, LOWEST_RATIO)).mean()))


def comparison_table(records: pd.DataFrame, names: list[str]) -> str:
    rows, ratios = [], []
    for name in names:
        own = records[records.design == name]
        ratio = ratio_to_better(own)
        ratios += [] if np.isnan(ratio) else [ratio]
        by_method = _by_method(own)
        rows.append(
            {"design": name}
            | {method: with_error(runs.error) for method, runs in by_method.items()}
            | {"ratio": "–" if np.isnan(ratio) else f"{ratio:.2f}"}
            | _checks(by_method)
        )
    if ratios:
        mean = f"{geometric_mean(ratios):.2f}"
        rows.append({"design": f"geometric mean of {len(ratios)}", "ratio": mean})
    return markdown(rows)


def rare_outcome_table(records: pd.DataFrame) -> str:
    by_method = _by_method(records[records.design == "rare_outcome"])
    columns = {"mean single effect": "mean", "ATE": "ate", "true ATE": "true_ate"}
    return markdown(
        {"method": method}
        | {title: with_error(runs[column]) for title, column in columns.items()}
        | {"error": with_error(runs.error, 4), "LATE off by": _distances(runs)}
        | {"warnings": _warnings(runs)}
        for method, runs in by_method.items()
    )


def process_table(records: pd.DataFrame, names: list[str]) -> str:
    rows = []
    for name in names:
        by_method = _by_method(records[records.design == name])
        rows.append(
            {"rows": f"{PROCESS_ROWS[name]:,}"}
            | {method: with_error(runs.error**0.5) for method, runs in by_method.items()}
            | {"MRIV-Net, as published": MRIV_NET[PROCESS_ROWS[name]]}
            | _checks(by_method)
        )
    return markdown(rows)


def _by_method(records: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return {method: records[records.method == method].sort_values("seed") for method in METHODS}


def _checks(by_method: dict[str, pd.DataFrame]) -> dict[str, str]:
    return {
        "LATE off by": " / ".join(map(_distances, by_method.values())),
        "warnings": _warnings(by_method[OURS]),
        "seconds": " / ".join(map(_seconds, by_method.values())),
    }


def _distances(runs: pd.DataFrame) -> str:
    """Each seed's, since a mean would hide a miss. A star marks a fit that warned."""
    pairs = zip(runs.distance, runs.warned.eq(True), strict=True)
    return ", ".join(f"{distance:.1f}{'*' * warned}" for distance, warned in pairs) or "–"


def _seconds(runs: pd.DataFrame) -> str:
    return f"{runs.seconds.mean():.0f}" if len(runs) else "–"


def _warnings(runs: pd.DataFrame) -> str:
    checked = runs.warned.dropna()
    return f"{int(checked.sum())} of {len(checked)}" if len(checked) else "–"


def tables(records: pd.DataFrame, names: list[str]) -> str:
    records = records.reindex(columns=COLUMNS)
    asked = {title: [name for name in SETS[title] if name in names] for title in SETS}
    sections = {
        f"The {title} designs: mean squared error": comparison_table(records, asked[title])
        for title in COMPARED
        if asked[title]
    }
    if "rare_outcome" in names:
        sections["rare_outcome"] = rare_outcome_table(records)
    if asked["gaussian_process"]:
        table = process_table(records, asked["gaussian_process"])
        sections["gaussian_process: root mean squared error"] = table
    key = (
        "The ratio is of our error to the better of the other two. Cells with slashes read "
        f"{' / '.join(METHODS)}. The LATE is off by so many of its own standard errors, seed by "
        "seed, with a star where the fit warned of leftover confounding. Seconds are the "
        "processor's, for the fit."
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
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--repetitions", type=int, help="in place of each design's usual number")
    parser.add_argument("--redo", choices=METHODS, help="drop this method's records first")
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
