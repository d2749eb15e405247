from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fits import fit
from linearmodels import IV2SLS
from lotteries import lotteries, trial
from scipy.stats import norm

from ivdl_torch import IVDL, InputError, IVDLWarning, read_table

QUICK = {"final": "linear"}
STUDIES = Path(__file__).parents[3] / "shared" / "data"
needs_studies = pytest.mark.skipif(not STUDIES.is_dir(), reason="The real studies are not at hand.")


def reference(data, columns, instrumented=True, **options):
    exogenous = pd.get_dummies(columns, drop_first=True, dtype=float).assign(one=1.0)
    a, z = (pd.Series(data[name], name=name, dtype=float) for name in ("treatment", "instrument"))
    parts = (exogenous, a, z) if instrumented else (exogenous.join(a), None, None)
    model = IV2SLS(pd.Series(data["y"]), *parts, weights=data.get("sample_weight"))
    found = model.fit(**{"cov_type": "robust", "debiased": True} | options)
    return found.params["treatment"], found.std_errors["treatment"]


@pytest.mark.parametrize("layout", ["plain", "weights", "clusters", "strata"])
def test_ols_and_2sls_match_linearmodels_to_six_digits(layout):
    (data, lottery), random = lotteries(1500, 100), np.random.default_rng(0)
    town = random.zipf(1.6, 1500).clip(max=200).astype(str)
    kind = np.r_[["p", "q", "q"], random.choice(["r", "s"], 1497)]
    controls = pd.DataFrame({"town": np.char.add("t", town), "kind": kind})
    columns, options = data["X"].join(controls), {}
    data |= {"controls": controls.assign(twice=2 * data["X"]["a"])}
    if layout == "weights":
        data["sample_weight"] = random.exponential(size=1500)
    if layout == "clusters":
        data["groups"] = random.integers(60, size=1500)
        options = {"cov_type": "clustered", "clusters": pd.Series(data["groups"])}
    if layout == "strata":
        data["strata"], columns["lottery"] = lottery, pd.Categorical(lottery)
    table = fit(data, **QUICK).compare()
    assert list(table.index) == ["ols", "2sls", "itt", "late", "ate"]
    for name in ("ols", "2sls"):
        expected = reference(data, columns, name == "2sls", **options)
        assert tuple(table.loc[name, ["value", "stderr"]]) == pytest.approx(expected, rel=1e-6)


def test_two_way_errors_are_those_of_each_way_less_those_of_the_pairs():
    random = np.random.default_rng(0)
    ways = random.integers(25, size=(2000, 2))
    lean, shock = random.normal(size=(2, 50))[:, ways + np.array([0, 25])].sum(2)
    data = trial(2000, odds=norm.cdf(lean), extra=shock)
    first, second, pairs = (
        reference(data, data["X"], cov_type="clustered", clusters=pd.Series(each))[1]
        for each in (*ways.T, ways @ [25, 1])
    )
    found = fit(data | {"groups": ways}, **QUICK).compare().loc["2sls", "stderr"]
    both = (first**2 + second**2 - pairs**2) ** 0.5
    assert found == pytest.approx(max(first, second, both), rel=1e-6)


@pytest.fixture(scope="module")
def known():
    """Compliers lean to a high a. Their outcome is N(3, 1) if untreated and N(4, 2²) if treated."""
    random, n = np.random.default_rng(0), 20_000
    X = pd.DataFrame({"a": random.uniform(-1, 1, n), "b": random.choice(["u", "v"], n)})
    z, hidden = random.random(n) < 0.5 + 0.3 * X["a"], random.random(n)
    complies = (hidden > 0.15) & (hidden < 0.65 + 0.3 * X["a"])
    t, noise = (hidden < 0.15) | (complies & z), random.normal(size=n)
    y = np.where(complies, 3 + t + (1 + t) * noise, 1 + 5 * t + 2 * X["a"] + noise)
    data = {"X": X, "y": y, "treatment": t, "instrument": z}
    return data, fit(data, **QUICK)


def test_the_table_holds_the_levels_survives_saving_and_exports(known, tmp_path):
    data, model = known
    table, t, z = model.compare(alpha=0.1), data["treatment"], data["instrument"]
    levels = [t[~z].mean(), t[z].mean(), data["y"][~t].mean(), data["y"][~z].mean()]
    assert table.iloc[0, 5:].tolist() == pytest.approx(levels)
    assert tuple(table.loc["late", ["lower", "upper"]]) == model.late().interval(0.1)
    assert table.loc["itt", "value"] == model.late().reduced_form.value
    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(IVDL.load(tmp_path / "model").compare(0.1), table)
    for text in (model.summary().to_markdown(), model.summary().to_latex()):
        assert f"{table.loc['2sls', 'value']:.4f}" in text


def test_a_name_stays_text_in_the_exported_tables():
    data = trial(300)
    summary = fit(data | {"y": pd.Series(data["y"], name="a|b_$\\input<i>")}, **QUICK).summary()
    assert r"a\|b\_\$\\input\<i\>" in summary.to_markdown()
    assert r"b\_\$\textbackslash{}input" in summary.to_latex()


def test_the_compliers_share_covariates_and_outcomes_are_the_true_ones(known):
    compliers = known[1].compliers()
    for estimate, true in (
        (compliers.share, 0.5),
        (compliers.treated, 4),
        (compliers.untreated, 3),
    ):
        assert abs(estimate.value - true) < 3 * estimate.stderr < 0.25
    assert compliers.treated.value - compliers.untreated.value == pytest.approx(
        known[1].late().value
    )
    a, b = (compliers.covariates.loc[name] for name in ("a", "b=u"))
    assert (a["value"], a["everyone"], b["value"]) == pytest.approx((0.2, 0, 0.5), abs=0.03)
    assert a["p_value"] < 1e-6 < b["p_value"]


def test_quantile_effects_follow_a_treatment_that_spreads_the_outcome(known):
    table = known[1].quantile_effects([0.1, 0.5, 0.9])
    assert (table["value"] - 1 - norm.ppf(table.index)).abs().lt(3 * table["stderr"]).all()
    assert table["stderr"].max() < 0.2


def test_one_huge_outcome_leaves_the_median_effect_near_the_truth():
    data = trial(4000)
    data["y"][0] = 99_999_999
    assert fit(data, **QUICK).quantile_effects(0.5)["value"][0.5] == pytest.approx(1, abs=0.4)


def test_a_counts_quantile_effects_have_whole_limits():
    data = trial(1000)
    table = fit(data | {"y": (data["y"] + 2).round().clip(0)}, **QUICK).quantile_effects()
    assert (table[["value", "lower", "upper"]] % 1 == 0).all(axis=None)
    assert table["p_value"].min() > 0


def test_which_value_of_the_instrument_is_1_changes_nothing_about_the_compliers():
    data = trial(2000)
    one, other = (fit(d, **QUICK) for d in (data, data | {"instrument": 1 - data["instrument"]}))
    assert one.compliers().treated.value == pytest.approx(other.compliers().treated.value, abs=0.02)
    assert other.compliers().share.value > 0.4
    gaps = one.quantile_effects()["value"] - other.quantile_effects()["value"]
    assert gaps.abs().max() < 0.05
    assert other.validity_test().p_value > 0.05


def test_an_interval_with_a_direct_effect_is_that_of_the_outcome_without_it():
    data = trial(4000)
    late = fit(data | {"X": None}).late()
    less = fit(data | {"X": None, "y": data["y"] - 0.3 * data["instrument"]}).late()
    assert late.interval(direct_effect=0.3) == pytest.approx(less.interval(), abs=1e-3)
    joined = less.interval()[0], late.interval()[1]
    assert late.interval(direct_effect=(0, 0.3)) == pytest.approx(joined, abs=1e-3)
    with pytest.raises(InputError, match="a number or a pair"):
        late.interval(direct_effect=(0, 1, 2))


def test_the_validity_test_passes_a_valid_instrument_and_refutes_a_direct_effect(known):
    data = trial(4000)
    assert known[1].validity_test().p_value > 0.05
    spoilt = fit(data | {"y": data["y"] + 3 * data["instrument"]}, **QUICK).validity_test()
    assert spoilt.p_value < 1e-4
    assert spoilt.cells["value"].min() < 0


def counted(cells):
    z, a, y, count = np.array(cells).T
    return fit({"X": None, "y": y, "treatment": a, "instrument": z, "frequency_weight": count})


def test_the_vitamin_a_bounds_are_balke_and_pearls():
    """The counts are those of Sommer and Zeger (1991)."""
    unassigned = [[0, 0, 0, 74], [0, 0, 1, 11_514]]
    model = counted([*unassigned, [1, 0, 0, 34], [1, 0, 1, 2385], [1, 1, 0, 12], [1, 1, 1, 9663]])
    assert model.bounds() == pytest.approx((-0.1946, 0.0054), abs=5e-5)


@pytest.mark.slow
def test_each_tool_refuses_where_it_does_not_apply(known, tmp_path):
    refuted = counted([[0, 0, 0, 900], [0, 1, 1, 100], [1, 0, 1, 500], [1, 1, 1, 500]])
    data = trial(6000)
    perfect = fit(data | {"treatment": data["instrument"].astype(bool)}, **QUICK)
    torn = fit(data | {"instrument": data["instrument"] ^ (data["X"]["a"] > 0.2)}, **QUICK)
    known[1].save(tmp_path / "model")
    for ask, reason in [
        (known[1].bounds, "an outcome with two values"),
        (refuted.bounds, "refute the instrument"),
        (refuted.quantile_effects, "has two values"),
        (lambda: known[1].quantile_effects([50]), "between 0 and 1"),
        (perfect.validity_test, "nothing to test"),
        (torn.compliers, "pushes everyone the same way"),
        (torn.quantile_effects, "pushes everyone the same way"),
        (IVDL.load(tmp_path / "model").compliers, "loaded model holds no rows"),
        (IVDL.load(Path(__file__).parents[1] / "saved_models/format_1/auto").compare, "Fit it"),
    ]:
        with pytest.raises(InputError, match=reason):
            ask()
    with pytest.warns(IVDLWarning, match="instrument is weak"):
        fit(trial(300) | {"instrument": np.arange(300) % 2}, **QUICK, repeats=1).compliers()


@needs_studies
def test_jtpas_2sls_is_the_published_one():
    people = read_table(STUDIES / "jtpa.xlsx")
    roles = {"treatment": people["received_training"], "instrument": people["offered_training"]}
    table = fit({"X": people.loc[:, "male":], "y": people["income"], **roles}, **QUICK).compare()
    assert table.loc["2sls", ["value", "stderr"]].round().tolist() == [1716, 519]


@needs_studies
def test_the_sipp_quartile_effects_are_near_doublemls():
    people = read_table(STUDIES / "sipp1991.dta")
    X = people[["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]]
    roles = {"y": people["net_tfa"], "treatment": people["p401"], "instrument": people["e401"]}
    table = fit({"X": X, **roles}, **QUICK).quantile_effects()
    # DoubleML's own upper quartile moves by about one of these errors from split to split.
    assert (table["value"] - [1435, 7239, 19_758]).abs().lt(1.5 * table["stderr"]).all()
