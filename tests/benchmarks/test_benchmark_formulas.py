import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from ivdl_torch.datasets import Simulation, simulate

for package in ("econml", "lightgbm", "stochtree"):
    pytest.importorskip(package, reason=f"{package} comes with the extra 'benchmarks'")

from benchmarks import accuracy, paper, paper_methods  # noqa: E402

TRUE = {"propensity": 0.3, "uptake_0": 0.25, "outcome_0": 0.825, "compliance": 0.55}
WRONG = {"propensity": 0.6, "uptake_0": 0.4, "outcome_0": -2, "compliance": 0.9, "preliminary": -1}


def population():
    """200 rows in which π = 0.3, p₁ = 0.8, p₀ = 0.25 and y = 0.4 + 1.7 a hold exactly."""
    z, a = np.repeat([[1, 1], [1, 0], [0, 1], [0, 0]], [48, 12, 35, 105], axis=0).T
    return Simulation(np.zeros((200, 1)), 0.4 + 1.7 * a, a, z, None, None, None)


@pytest.mark.parametrize(
    ("right", "consistent"),
    [
        (["propensity", "compliance"], True),
        (["propensity", "preliminary"], True),
        (["outcome_0", "uptake_0", "preliminary"], True),
        (["propensity", "outcome_0", "uptake_0"], False),
    ],
)
def test_the_score_of_mriv_and_ipw_mr_is_multiply_robust(right, consistent):
    values = WRONG | {name: (TRUE | {"preliminary": 1.7})[name] for name in right}
    mean = paper_methods.multiply_robust_score(population(), values).mean()
    assert (mean == pytest.approx(1.7)) == consistent


@pytest.mark.parametrize(("chance", "main_effect"), [(83 / 200, -3), (0.9, 1.25)])
def test_rd_needs_only_one_of_its_two_nuisances(chance, main_effect):
    values = {f"outcome_at_treatment_{arm}": main_effect for arm in (0, 1)}
    effect = paper_methods.robust_direct(population(), values | {"a": np.full(200, chance)}, 0)
    assert effect([[0]]) == pytest.approx(1.7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_each_of_the_eight_methods_follows_the_effect_and_ours_solve_the_papers_least_squares():
    data, fresh = (simulate("setting_1", 1500, random_state=seed) for seed in (0, 1))
    values = paper_methods.shared_nuisances("setting_1", data, 0)
    found = {name: fit(data, values, 0)(fresh.X) for name, fit in paper_methods.METHODS.items()}
    for name, estimate in found.items():
        assert np.corrcoef(estimate, fresh.effect)[0, 1] > 0.5, name

    sign, compliance = 2 * data.instrument - 1, values["compliance"]
    mean = (values["outcome_0"] + values["outcome_1"]) / 2
    surprise = data.treatment - (values["uptake_0"] + values["uptake_1"] + sign * compliance) / 2
    weight = 1 / np.where(data.instrument, values["propensity"], 1 - values["propensity"])
    residuals = {"IV-DL": 0, "IV-RDL1": mean, "IV-RDL2": mean + values["preliminary"] * surprise}
    for name, residual in residuals.items():
        exact = LinearRegression().fit(data.X, 2 * sign * (data.y - residual) / compliance, weight)
        assert found[name] == pytest.approx(exact.predict(fresh.X), abs=0.01), name


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("peer", accuracy.OTHERS)
def test_every_peer_beats_the_best_constant(peer):
    data, fresh = (simulate("setting_1", rows, random_state=rows) for rows in (6000, 500))
    estimate = accuracy.OTHERS[peer](data, 0)(fresh.X)
    assert np.mean((estimate - fresh.effect) ** 2) < fresh.effect.var()


def test_the_ratio_compares_methods_on_the_same_seeds_only():
    errors = {"ivdl": [1], "driv": [4, 0], "linear_driv": [2, 0], "causal_iv_forest": [8, 0]}
    records = pd.DataFrame(
        {"method": method, "seed": seed, "error": error}
        for method, runs in errors.items()
        for seed, error in enumerate(runs)
    )
    assert accuracy.ratio_to_best_peer(records) == 0.5


def test_one_large_lead_cannot_carry_the_geometric_mean():
    assert accuracy.geometric_mean([0.001, 0.8]) == pytest.approx(0.4)


def test_the_papers_table_sets_each_figure_above_the_published_one():
    found = {"error": 0.5, "signs": 0.8, "value": 0.9, "shortfall": 0.1}
    records = pd.DataFrame([{"design": "setting_1", "method": "IV-RDL1", **found}])
    header, _, ours, published, *_ = paper.table(records, ("setting_1",)).splitlines()
    column = header.split(" | ").index("IV-RDL1")
    assert (ours.split(" | ")[column], published.split(" | ")[column]) == ("50.0", "40.5")
