"""Each instrument and treatment, with and without strata, clusters, weights and counts.

The two kinds of site differ in their odds, their uptake and their effect, so a mean under the wrong
weight misses the truth.
"""

import numpy as np
import pandas as pd
import pytest
from fits import fit

QUICK = {"final": "linear", "network": {"steps": 30}, "folds": 3, "repeats": 1}
# Every pair of the six choices occurs together.
GRID = [
    ("binary", "binary", "strata groups sample_weight frequency_weight"),
    ("binary", "binary", ""),
    ("binary", "dose", "strata sample_weight"),
    ("binary", "dose", "groups frequency_weight"),
    ("binary", "arms", "strata frequency_weight"),
    ("binary", "arms", "groups sample_weight"),
    ("general", "binary", "strata groups"),
    ("general", "binary", "sample_weight frequency_weight"),
    ("general", "dose", "strata groups sample_weight frequency_weight"),
    ("general", "dose", ""),
    ("general", "arms", "strata sample_weight"),
    ("general", "arms", "groups frequency_weight"),
]


def draw(instrument, treatment, layout, n=6000, seed=0):
    """``fit``'s arguments, and the true ATE of each contrast."""
    random = np.random.default_rng(seed)
    site, village = np.arange(n) % 6, np.arange(n) % 300
    kind, x, hidden = site % 2, random.normal(size=n), random.random(n)
    odds, uptake, effect = (np.take(each, kind) for each in ([0.5, 0.25], [0.8, 0.4], [1.0, 3.0]))
    z = (random.random(n) < odds) * 1
    moved = z
    if instrument == "general" and treatment == "arms":
        z = z * random.integers(1, 3, n) + (random.random(n) < 0.3) * (z == 0)
    elif instrument == "general":
        z = moved = 0.8 * z + 0.2 * random.random(n)
    taken = hidden < 0.1 + uptake * moved
    if treatment == "dose":
        a = gains = 2 * uptake * moved + hidden + 0.3 * random.normal(size=n)
    elif treatment == "arms" and instrument == "general":
        a = z * (hidden < uptake)
        gains = np.take([0, 1, -0.5], a)
    else:
        a = gains = taken * 1
    shocks = 0.2 * random.normal(size=300)[village] if "groups" in layout else 0
    y = effect * gains + x + kind + (0.5 - hidden) + shocks + 0.2 * random.normal(size=n)
    given = {"strata": site, "groups": village, "sample_weight": 1.0 + kind}
    given["frequency_weight"] = random.integers(1, 3, n)
    given = {name: given[name] for name in layout.split()}
    given |= {} if "strata" in layout else {"controls": pd.DataFrame({"kind": kind})}
    weight = given.get("sample_weight", np.ones(n)) * given.get("frequency_weight", 1)
    truth = np.average(effect, weights=weight) * np.array([1, -0.5])
    return {"X": pd.DataFrame({"x": x}), "y": y, "treatment": a, "instrument": z} | given, truth


def averages(data, instrument, treatment):
    model = fit(data, instrument_type=instrument, treatment_type=treatment, **QUICK)
    found = [part.totals.ate() for part in model.fitted_.parts]
    return np.array([[each.value, each.stderr] for each in found]).T


def relabelled_and_rescaled(data, instrument, treatment):
    """The same study in other words and units, in which every effect is 100 times as large."""
    changed = {"y": 1000 * data["y"] + 5e4 if treatment == "dose" else 100 * data["y"] + 5e4}
    changed["X"] = data["X"] * 1e-3 + 7
    if treatment == "dose":
        changed["treatment"] = 10 * data["treatment"] - 300
    else:
        changed["treatment"] = np.take(["0 none", "1 first", "2 second"], data["treatment"])
        changed["treatment"] = (
            changed["treatment"] if treatment == "arms" else data["treatment"] > 0
        )
    is_labels = instrument == "binary" or treatment == "arms"
    z = data["instrument"]
    changed["instrument"] = np.take(["no", "yes", "other"], z) if is_labels else 3 - 50 * z
    for name in {"strata", "groups"} & data.keys():
        changed[name] = np.char.add("place ", (999 - data[name]).astype(str))
    return (
        data
        | changed
        | ({"sample_weight": 40 * data["sample_weight"]} if "sample_weight" in data else {})
    )


def shuffled_with_a_useless_column(data):
    random, n = np.random.default_rng(1), len(data["y"])
    order = random.permutation(n)
    data = {name: each.take(order, axis=0) for name, each in data.items()}
    return data | {"X": data["X"].assign(useless=random.normal(size=n))}


@pytest.mark.slow
@pytest.mark.parametrize("case", GRID, ids=", ".join)
def test_the_ate_is_right_whatever_the_labels_units_order_and_useless_columns(case):
    data, truth = draw(*case)
    values, stderrs = averages(data, *case[:2])
    assert values == pytest.approx(truth[: len(values)], abs=3 * stderrs.max())
    assert stderrs.max() < 0.15  # The compliers' average is 0.3 or more from the first truth.
    others, other_stderrs = averages(relabelled_and_rescaled(data, *case[:2]), *case[:2]) / 100
    assert others == pytest.approx(values, abs=stderrs.max())
    assert other_stderrs == pytest.approx(stderrs, rel=0.15)
    others, other_stderrs = averages(shuffled_with_a_useless_column(data), *case[:2])
    assert others == pytest.approx(values, abs=stderrs.max())
    assert other_stderrs == pytest.approx(stderrs, rel=0.15)
