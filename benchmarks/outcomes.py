"""Censored, missing, rare and many outcomes: coverage, the price of censoring, and time.

An interrupted run goes on where it stopped. The averages do not depend on the last stage, so the
runs for coverage use the quick linear one.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd

from benchmarks.outcome_designs import HORIZON, drop_out, metrics, no_answer, relapse
from benchmarks.runner import Record, Results, markdown, with_error
from benchmarks.trial import seeds
from ivdl_torch import IVDL
from ivdl_torch.inference import Estimate

LARGE = 400_000  # Rows from which a population's mean effect is taken.


def covers(estimate: Estimate, truth: float) -> bool:
    lower, upper = estimate.interval()
    return bool(lower < truth < upper)


@cache
def true_ate(survival: str, months: bool) -> float:
    return drop_out(np.random.default_rng(0), LARGE, survival, months).effect.mean()


def censored(survival: str, months: bool, seed: int) -> Record:
    data = drop_out(np.random.default_rng(seed), 5000 if months else 20_000, survival, months)
    model = IVDL(horizon=HORIZON, survival=survival, final="linear", random_state=seed)
    return {"ATE covers": covers(model.fit(**data.roles).ate(), true_ate(survival, months))}


def price(survival: str, seed: int) -> Record:
    """Against the same fit on the uncensored times."""
    data = drop_out(np.random.default_rng(seed), survival=survival)
    ours = IVDL(horizon=HORIZON, survival=survival, random_state=seed).fit(**data.roles)
    plain = IVDL(random_state=seed).fit(**data.roles | {"y": data.complete, "event": None})
    errors = [np.mean((each.effect(data.roles["X"]) - data.effect) ** 2) for each in (ours, plain)]
    ratio = ours.ate().stderr / plain.ate().stderr
    return {"stderr over uncensored": ratio, "error": errors[0], "uncensored error": errors[1]}


def missing(seed: int) -> Record:
    random = np.random.default_rng(seed)
    model = IVDL(missing_outcomes="model", final="linear", random_state=seed)
    model.fit(**no_answer(random).roles)
    return {"ATE covers": covers(model.ate(), 1)}


def risks(seed: int) -> Record:
    """The risk ratio and what else is new on a plain study. x₁ does not change the effect."""
    random = np.random.default_rng(seed)
    model = IVDL(final="linear", random_state=seed).fit(**relapse(random).roles)
    compliers, shift = model.compliers(), np.array([0.7, 0, 0, 0])
    x, hidden = np.random.default_rng(0).normal(size=(2, LARGE))
    shifted = -0.3 * np.mean(1 / (1 + np.exp(-x - hidden - shift[0])))
    other = model.ate(X=random.normal(size=(1000, 4)) + shift)
    return {
        "risk ratio covers": covers(compliers.risk_ratio, 0.5),
        "number to treat covers": covers(compliers.number_needed_to_treat, 1 / 0.15),
        "ate(X) covers": covers(other, shifted),
        "ate_by rejects": bool(model.ate_by("x1", 4)["difference_p_value"].iloc[0] < 0.05),
        "late_by rejects": bool(model.late_by("x1", 4)["difference_p_value"].iloc[0] < 0.05),
    }


def family(seed: int) -> Record:
    data = metrics(np.random.default_rng(seed), 1500)
    roles = data.roles | {"X": data.roles["X"][:, :1]}
    nulls = IVDL(final="linear", random_state=seed).fit(**roles).outcome_table()[5:]
    names = {"any null rejected": "adjusted_p_value", "the same, unadjusted": "p_value"}
    return {title: bool(nulls[name].min() < 0.05) for title, name in names.items()}


def seconds(seed: int) -> Record:
    data, times = metrics(np.random.default_rng(seed)), []
    for y in (data.complete[:, 0], data.complete[:, 1], data.complete):  # The first warms up.
        start = time.perf_counter()
        IVDL(random_state=seed).fit(**data.roles | {"y": y})
        times.append(time.perf_counter() - start)
    return {"time over one outcome": times[2] / times[1]}


MEASURES: dict[str, tuple[Callable[[int], Record], int]] = {
    "drop_out, mean": (partial(censored, "restricted_mean", False), 300),
    "drop_out, probability": (partial(censored, "probability", False), 300),
    "drop_out in months, mean": (partial(censored, "restricted_mean", True), 100),
    "price, mean": (partial(price, "restricted_mean"), 5),
    "price, probability": (partial(price, "probability"), 5),
    "no_answer": (missing, 300),
    "relapse": (risks, 300),
    "metrics": (family, 200),
    "time": (seconds, 3),
}


def table(records: pd.DataFrame) -> str:
    return markdown(
        {
            "design": design,
            "fits": len(runs),
            "measure": name,
            "value": f"{100 * values.mean():.1f}%"
            if values.isin([0, 1]).all()
            else with_error(values, 4 if values.mean() < 0.1 else 2),
        }
        for design in MEASURES
        if len(runs := records[records.design == design].dropna(axis=1))
        for name, values in runs.drop(columns=["design", "method", "seed"]).astype(float).items()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="*", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--repetitions", type=int)
    options, results = parser.parse_args(), Results("outcomes")
    warnings.simplefilter("ignore")
    for design in options.designs:
        measure, usual = MEASURES[design]
        results.run(design, "ivdl", seeds(options.repetitions or usual), measure)
    print(table(results.frame()))


if __name__ == "__main__":
    main()
