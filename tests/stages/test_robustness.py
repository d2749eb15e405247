"""The exact table of which nuisances must be right, at one x, summed over the four cells."""

import numpy as np
import pytest
import torch
from fits import fit, study

from ivdl_torch import functional

RIGHT = {"π": 0.3, "p1": 0.8, "p0": 0.25, "p": 0.525, "δ": 0.55, "Δ": 1.7}
RIGHT |= {"μ1": 0.4 + 1.7 * 0.8, "μ0": 0.4 + 1.7 * 0.25, "μ": 0.4 + 1.7 * 0.525}
WRONG = {"π": 0.6, "p1": 0.5, "p0": 0.4, "p": 0.1, "δ": 0.9, "Δ": -1, "μ1": 3, "μ0": -2, "μ": -0.7}
ARM = {"h1": "1", "h2": "0", "h3": ""}
INSTRUMENT = torch.tensor([True, True, False, False])
TREATMENT = torch.tensor([True, False, True, False])
CHANCE = torch.tensor([0.3 * 0.8, 0.3 * 0.2, 0.7 * 0.25, 0.7 * 0.75], dtype=torch.float64)
OUTCOME = 0.4 + 1.7 * TREATMENT.double()
TABLE = [
    ("dl", "π δ", 1.7),
    ("rdl1", "δ π", 1.7),
    ("rdl1", "δ μ", 1.7),
    *[(residual, right, 1.7) for residual in ARM for right in ("π Δ", "π δ")],
    ("h1", "μ1 p1 Δ", 1.7),
    ("h2", "μ0 p0 Δ", 1.7),
    ("h3", "μ p Δ", 1.7),
    ("h3", "μ p δ", 1.7),
    ("rdl1", "π μ", 1.038889),
    ("h3", "π μ p", 0.65),
    ("h1", "μ0 p0 Δ", 3.860494),
]


def values(right):
    return WRONG | {name: RIGHT[name] for name in right.split()}


@pytest.mark.parametrize(("method", "right", "expected"), TABLE)
@pytest.mark.parametrize("weighting", ["precision", "inverse_propensity"])
def test_the_functions_give_the_table(method, right, expected, weighting):
    v = {name: torch.full((4,), x, dtype=torch.float64) for name, x in values(right).items()}
    residual = v["μ"] if method == "rdl1" else 0.0
    if method in ARM:
        parts = v["μ" + ARM[method]], v["p" + ARM[method]], v["δ"], v["Δ"]
        residual = functional.robust_residual(TREATMENT, INSTRUMENT, *parts)
    weight = functional.inverse_propensity_weight(INSTRUMENT, v["π"])
    if weighting == "precision":
        weight = functional.precision_weight(INSTRUMENT, v["π"], v["δ"])
    target = functional.pseudo_outcome(OUTCOME, INSTRUMENT, v["δ"], residual)
    assert np.average(target, weights=CHANCE * weight) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("method", "right", "expected"), TABLE)
def test_the_estimator_gives_the_table(method, right, expected):
    v = values(right)
    uptakes = (v["p"], v["p"]) if method == "h3" else (v["p0"], v["p1"])
    known = {"propensity": v["π"], "compliance": v["δ"], "preliminary": v["Δ"]}
    known |= {"outcome_0": v["μ0"], "outcome_1": v["μ1"], "mean_outcome": v["μ"]}
    known |= {"uptake_0": uptakes[0], "uptake_1": uptakes[1]}
    cells = {
        "y": OUTCOME,
        "treatment": TREATMENT,
        "instrument": INSTRUMENT,
        "sample_weight": CHANCE,
    }
    data = {name: column.repeat(10) for name, column in cells.items()} | {"X": None}
    data["y"] += (
        torch.arange(40) < 20
    ).double() - 0.5  # With only two values, effects would be bounded.
    choice = {"residual": method} if method in ARM else {"method": method}
    assert fit(data, known, **choice).effect(None) == pytest.approx([expected], abs=1e-4)


@pytest.mark.parametrize("right", ["π Δ", "π δ", "μ0 μ1 p0 p1 Δ", "μ0 μ1 p0 p1 δ"])
def test_the_effect_score_averages_to_the_effect(right):
    v = {name: torch.full((4,), x, dtype=torch.float64) for name, x in values(right).items()}
    outcome = functional.instrument_score(OUTCOME, INSTRUMENT, v["π"], v["μ0"], v["μ1"])
    uptake = functional.instrument_score(TREATMENT, INSTRUMENT, v["π"], v["p0"], v["p1"])
    score = functional.effect_score(outcome, uptake, v["δ"], v["Δ"])
    assert float(CHANCE @ score) == pytest.approx(1.7)


def test_the_floor_on_compliance_keeps_its_sign():
    floored = functional.floor_compliance(torch.tensor([-0.5, -0.01, 0, 0.01, 0.5]), -0.1)
    assert floored.tolist() == pytest.approx([-0.5, -0.1, -0.1, 0.1, 0.5])


def test_each_clipping_can_be_set_and_is_counted():
    data, known = study(1000)
    known["propensity"] = np.where(np.arange(1000) < 30, 0.03, 0.5)
    known["compliance"] = np.where(np.arange(1000) >= 950, 0.15, 0.6)
    plain = {"final": "linear", "weighting": "inverse_propensity"}
    loose = fit(data, known, **plain).summary().to_dict()["diagnostics"]["clipped"]
    assert set(loose.values()) == {0}
    model = fit(data, known, clipping={"propensity": 0.05, "weight": 3, "compliance": 0.5}, **plain)
    assert model.summary().to_dict()["diagnostics"]["clipped"] == {
        "propensity_clipped": 30,
        "compliance_floored": 50,
        "weight_clipped": data["instrument"][:30].sum(),
    }
    assert model.scores_.propensity.min() == pytest.approx(0.05)
    assert model.scores_.compliance.min() == pytest.approx(0.5 * known["compliance"].mean())
