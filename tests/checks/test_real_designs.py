"""Designs from real reports that give a plausible wrong number unless they are noticed."""

import numpy as np
import pandas as pd
import pytest
from fits import fit
from lotteries import fixed_effects, lotteries, trial

from ivdl_torch import IVDLWarning
from ivdl_torch.study.roles import gather_study
from ivdl_torch.study.schema import learn_schema, tally_study

QUICK = {"final": "linear"}


def notes(data, **changes):
    """The warnings that come before any fit."""
    study = gather_study(**data | changes)
    return learn_schema(tally_study(lambda: [study])).warnings


def assert_like_fixed_effects(data, lottery, controls):
    model = fit(data | {"controls": controls}, **QUICK)
    value, stderr = fixed_effects(data, lottery)
    assert model.late().value == pytest.approx(value, abs=stderr)
    assert model.late().stderr == pytest.approx(stderr, rel=0.2)
    assert model.summary().warnings == []


@pytest.mark.slow
def test_an_allocation_that_ramps_up_by_date_gives_the_effect():
    day = np.random.default_rng(0).integers(28, size=100_000)
    data = trial(100_000, odds=np.where(day < 10, 0.1, 0.5), extra=2 * (day >= 10))
    assert_like_fixed_effects(data, day, pd.Timestamp("2024-03-01") + pd.to_timedelta(day, "D"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "count", "as_columns"),
    [
        (8000, 40, lambda lottery: lottery),
        (20_000, 200, pd.Categorical),
        (2000, 80, pd.Categorical),
        (2000, 250, lambda lottery: lottery),
        (15_000, 96, lambda s: pd.DataFrame(np.c_[s // 12, s // 4 % 3, s % 4]).astype("category")),
    ],
    ids=["whole numbers", "200 levels", "80 small levels", "tiny ones", "three columns"],
)
def test_lotteries_among_the_controls_give_what_fixed_effects_give(n, count, as_columns):
    data, lottery = lotteries(n, count)
    assert_like_fixed_effects(data, lottery, as_columns(lottery))


@pytest.mark.slow
def test_numbered_lotteries_that_cannot_be_taken_for_strata_give_the_effect_or_a_warning():
    lottery, random = np.arange(3000) % 100, np.random.default_rng(0)
    odds, lean = random.uniform(0.2, 0.8, 100)[lottery], random.uniform(-1, 1, 3000)
    controls = pd.DataFrame({"lottery": lottery, "lean": lean})
    model = fit(trial(3000, 0, odds + 0.15 * lean, 4 * odds) | {"controls": controls}, **QUICK)
    is_near = abs(model.late().value - 1) < 3 * model.late().stderr
    assert is_near or "'lottery'" in model.summary().warnings[0]


@pytest.mark.slow
def test_numbered_lotteries_that_are_also_the_clusters_are_found():
    data, lottery = lotteries(4000, 40)
    late = fit(data | {"controls": lottery, "groups": lottery}, **QUICK).late()
    value, stderr = fixed_effects(data, lottery)
    assert late.value == pytest.approx(value, abs=stderr)


@pytest.mark.parametrize("role", ["groups", "strata"])
def test_a_gap_in_the_groups_counts_as_a_loss_too(role):
    data, place = trial(4000) | {"drop_missing": True}, np.arange(4000) % 50
    is_lost = (data["instrument"] == 0) & (data["y"] < -0.5)
    assert "lost different shares" in notes(data | {role: np.where(is_lost, np.nan, place)})[0]
    assert notes(data | {role: np.where(np.arange(4000) % 7 == 0, np.nan, place)}) == []


def test_losses_that_differ_by_village_or_by_stratum_are_not_blamed_on_the_instrument():
    place, random = np.arange(6000) // 150, np.random.default_rng(0)
    rate = random.uniform(0, 0.6, 40)[place]
    is_lost = random.random(6000) < rate
    by_village = trial(6000, instrument=(random.random(40) < 0.5)[place]) | {"groups": place}
    for data in (by_village, trial(6000, odds=0.2 + rate) | {"strata": place}):
        assert notes(data, y=np.where(is_lost, np.nan, data["y"]), drop_missing=True) == []


def test_a_propensity_in_the_wrong_row_order_is_said_not_to_predict():
    odds = np.random.default_rng(0).choice([0.4, 0.6], 8000)
    data = trial(8000, odds=odds, extra=10 * odds)
    assert notes(data, instrument_propensity=odds) == []
    [note] = notes(data, instrument_propensity=odds[::-1])
    assert "right mean, but does not predict the instrument" in note


def test_a_stated_propensity_is_compared_with_the_weighted_share():
    data = trial(20_000)
    kept = (data["instrument"] == 1) | (np.arange(20_000) % 5 == 0)
    data = {name: values[kept] for name, values in data.items()} | {"instrument_propensity": 0.5}
    model = fit(data | {"sample_weight": 5 - 4 * data["instrument"]}, **QUICK)
    assert model.late().value == pytest.approx(1, abs=3 * model.late().stderr)
    assert model.summary().warnings == []
    assert "averages 50.0%" in notes(data)[0]


@pytest.mark.parametrize("size", [1, np.arange(10_000)], ids=["events", "amounts"])
def test_an_arm_without_events_is_said_to_have_too_few(size):
    data = trial(10_000, odds=0.97)
    y = size * ((np.arange(10_000) % 160 == 1) & (data["instrument"] == 1))
    [note] = notes(data, y=y)
    assert "too few events" in note
    assert "whose instrument is 0" in note


def test_an_outcome_that_only_the_treated_can_have_needs_no_events_in_the_other_arm():
    data = trial(10_000)
    assert notes(data, y=data["instrument"] * (data["y"] > 1)) == []


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (lambda y: 1 + (y > 1), -9),
        (lambda y: 1 + (y > 1), 9),
        (lambda y: y, 999),
        (lambda y: (3000 * np.exp(y)).round(), -1),
        (lambda y: y, 12345),
        (lambda y: y, -9),
        (lambda y: (y + 3).round().clip(1, 7), -1),
        (lambda y: (y + 3).round().clip(1, 7), 9),
        (lambda y: (500 + 60 * y).round(), 999),
    ],
)
def test_a_code_for_missing_in_the_outcome_is_named(values, code):
    data = trial(10_000)
    is_coded = np.random.default_rng(0).random(10_000) < 0.03 + 0.02 * data["instrument"]
    [note] = notes(data, y=np.where(is_coded, code, values(data["y"])))
    assert f"is {code} in" in note
    assert "code for missing" in note


@pytest.mark.parametrize(
    "values",
    [
        np.sign,
        np.round,
        lambda y: (y + 5).round().clip(0, 9),
        lambda y: (y > 0) * (100 + y),
        lambda y: y.round().clip(-1),
        lambda y: y.clip(-1),
        lambda y: (y + 5).clip(max=8),
        lambda y: np.array([0, 9, 29, 99])[np.digitize(y, [1, 2, 3])],
    ],
)
def test_outcomes_with_ends_of_their_own_hold_no_code(values):
    data = trial(10_000)
    assert notes(data, y=values(data["y"].round(1))) == []


def test_one_huge_outcome_is_said_to_dominate_and_is_not_capped():
    data = trial(10_000)
    data["y"][17] = 5000
    model = fit(data, **QUICK)
    assert model.late().stderr > 1
    assert any("One row dominates" in w and "5,000" in w for w in model.summary().warnings)


@pytest.mark.parametrize("role", ["y", "treatment", "sample_weight"])
def test_arms_that_lose_different_shares_are_reported_whichever_column_had_the_gaps(role):
    data = trial(10_000) | {"sample_weight": np.ones(10_000), "drop_missing": True}
    is_half = np.arange(10_000) % 2 == 0
    is_lost = is_half & (data["instrument"] == 0) & (data["y"] < 0)
    [note] = notes(data | {role: np.where(is_lost, np.nan, data[role])})
    share = is_lost[data["instrument"] == 0].mean()
    assert f"{share:.1%} of those where it is 0 and 0.0% of those where it is 1" in note
    assert notes(data | {role: np.where(is_half, np.nan, data[role])}) == []


@pytest.mark.parametrize("kind", ["category", "amount", "gaps"])
def test_a_control_from_after_the_treatment_is_named(kind):
    data, random = trial(6000), np.random.default_rng(0)
    taken = 0.8 - 0.12 * data["instrument"]  # Compliers take a tier less often than the eager.
    has_one = random.random(6000) < np.where(data["treatment"], taken, 0.02 * (kind == "category"))
    tier = {
        "category": np.where(has_one, random.choice(["basic", "plus"], 6000), "none"),
        "amount": has_one * random.exponential(size=6000),
        "gaps": np.where(has_one, random.normal(size=6000), np.nan),
    }[kind]
    warnings = fit(data | {"controls": pd.DataFrame({"tier": tier})}, **QUICK).summary().warnings
    assert "'tier' all but fixes the treatment" in warnings[0]
    assert "Report the LATE" not in str(warnings)


def test_a_control_that_only_rules_the_treatment_out_is_not_blamed():
    data = trial(6000)
    is_eligible = data["X"]["a"].to_numpy() > 0
    assert notes(data, treatment=data["treatment"] * is_eligible, controls=is_eligible) == []


def test_counts_given_as_sampling_weights_point_to_frequency_weight():
    data = trial(6000)
    rows = {"band": (2 * data["X"]["b"]).round(), "y": data["y"] > 1, "t": data["treatment"]}
    table = pd.DataFrame(rows | {"z": data["instrument"]}).value_counts().reset_index()
    roles = {"X": table[["band"]], "y": table.y, "treatment": table.t, "instrument": table.z}
    [note] = notes(roles, sample_weight=table["count"])
    assert "frequency_weight" in note


@pytest.mark.slow
def test_noise_about_a_few_randomised_sites_costs_little():
    site, errors = np.arange(1200) // 50, []
    for seed in range(8):
        random = np.random.default_rng(seed)
        side, shock = (random.random(24) < 0.5)[site], random.normal(0, 0.55, 24)[site]
        data = trial(1200, seed, extra=shock, instrument=side) | {"groups": site}
        choices = None, random.normal(size=(24, 6))[site]
        errors.append(
            [fit(data | {"controls": each}, **QUICK).late().value - 1 for each in choices]
        )
    without, with_noise = np.sqrt(np.mean(np.square(errors), axis=0))
    assert with_noise < 1.5 * without


@pytest.mark.filterwarnings("error")
def test_a_group_that_is_one_cluster_is_measured_from_within():
    site, data = np.arange(9600) // 400, trial(9600)
    table = fit(data | {"groups": site}, **QUICK).late_by(site)
    first = {name: values[:400] for name, values in data.items()}
    assert table["stderr"][0] == pytest.approx(fixed_effects(first, site[:400])[1], rel=0.1)
    assert table["value"].sub(1).abs().lt(3.5 * table["stderr"]).all()


def test_a_cluster_with_one_arm_has_no_interval_and_the_instrument_is_not_blamed():
    site = np.arange(2400) // 100
    model = fit(trial(2400, instrument=site % 2) | {"groups": site}, **QUICK)
    with pytest.warns(IVDLWarning) as caught:
        assert np.isinf(model.late_by(site)["stderr"]).all()
    assert ["are one cluster" in str(each.message) for each in caught] == [True]


def test_an_instrument_drawn_for_villages_points_to_groups():
    village, random = np.arange(6000) // 150, np.random.default_rng(0)
    data = trial(6000, extra=random.normal(size=40)[village], instrument=village % 2)
    data["controls"] = pd.DataFrame({"rainfall": random.gamma(9, 90, 40).round()[village]})
    [note] = notes(data)
    assert "constant within the values of 'rainfall'" in note
    assert "groups" in note
    assert notes(data, groups=village) == []
    assert "in place of the present ones" in notes(data, groups=np.arange(6000) // 3)[0]


@pytest.mark.parametrize("is_binary", [False, True])
def test_people_in_several_rows_point_to_groups(is_binary):
    person = np.arange(6000) // 6
    data = {name: np.asarray(values)[person] for name, values in trial(1000).items()}
    data["y"] = data["y"] > 1 if is_binary else data["y"]
    data["controls"] = np.random.default_rng(0).normal(size=6000)
    [note] = notes(data)
    assert note.startswith("Rows repeat")
    assert "groups" in note
    assert notes(data, groups=person) == []


@pytest.mark.parametrize("shape", [np.exp, lambda y: y > 1], ids=["skewed", "binary"])
@pytest.mark.parametrize("is_discrete", [False, True])
def test_a_sound_study_draws_no_warning(shape, is_discrete):
    data, random = trial(6000), np.random.default_rng(0)
    controls = {"age": random.integers(18, 80, 6000), "visits": random.poisson(2, 6000)}
    controls |= {name: random.choice(list(name), 6000) for name in ("region", "sex")}
    X = data["X"].round() if is_discrete else data["X"]
    given = {"X": X, "y": shape(data["y"]), "controls": pd.DataFrame(controls)}
    assert fit(data | given, **QUICK).summary().warnings == []
