"""Dose-response curves, against known responses."""

import pickle

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from command_runs import effects_of, run_predict, summary_of, trained, write_study

from benchmarks.curve_designs import low_dimensional, saturation
from benchmarks.panel_designs import grid
from ivdl_torch import IVDL, InputError, IVDLWarning
from ivdl_torch.commands import source

pytestmark = pytest.mark.filterwarnings("ignore::ivdl_torch.IVDLWarning")

CURVE = {"instrument_type": "general", "treatment_type": "curve", "random_state": 0}
QUICK = CURVE | {"final": "linear", "repeats": 1, "network": {"steps": 30}}
DOSES = np.linspace(-2, 2, 9)


def draw(shape, n_rows=4000):
    return low_dimensional(shape, np.random.default_rng(0), n_rows)


def error(model, data):
    return np.mean((model.expected_outcome(data.X, data.dose) - data.truth) ** 2) / data.variance


def assert_in_band(model, truth, doses=DOSES, width=1.0):
    table = model.dose_response(doses)
    assert ((table["band_lower"] < truth) & (truth < table["band_upper"])).all()
    assert (table["band_upper"] - table["band_lower"]).mean() < width


@pytest.fixture(scope="module")
def varied():
    data = saturation(np.random.default_rng(0), 6000)
    return data, IVDL(**CURVE, network={"steps": 100}).fit(**data.roles)


def test_a_bend_is_found_and_held_by_a_band_wider_than_the_intervals():
    data = draw("sin")
    model = IVDL(**QUICK).fit(**data.roles)
    assert error(model, data) < 0.02
    assert_in_band(model, np.sin(DOSES), width=1.6)
    table = model.dose_response(DOSES)
    assert (table["band_upper"] > table["upper"]).all()
    np.testing.assert_allclose(table["value"], model.expected_outcome(None, DOSES), atol=0.02)
    assert model.summary().to_dict()["response"]["linearity_p_value"] < 0.001


def test_without_a_bend_the_curve_is_the_dose_s_own_line():
    data = draw("linear")
    curve, line = (
        IVDL(**QUICK | {"treatment_type": k}).fit(**data.roles) for k in ("curve", "dose")
    )
    np.testing.assert_array_equal(*(each.expected_outcome(None, DOSES) for each in (curve, line)))
    assert "no clear bend" in str(curve.summary())
    assert line.effect(None, dose=3, baseline=1) == pytest.approx(2 * line.ate().value)
    assert_in_band(line, DOSES, width=0.4)


def test_a_slope_that_varies_with_the_usual_dose_is_no_bend():
    x, z, hidden = np.random.default_rng(0).normal(size=(3, 6000))
    dose = 2 * x + z + hidden
    model = IVDL(**QUICK).fit(x, (1 + x) * dose + hidden, treatment=dose, instrument=z)
    assert not model.summary().to_dict()["response"]["bends"]
    assert_in_band(model, DOSES, width=1.5)


@pytest.mark.slow
def test_a_bend_is_kept_whole_where_a_covariate_drives_the_dose():
    random = np.random.default_rng(0)
    (x, hidden), z = random.normal(size=(2, 4000)), random.uniform(-1, 1, 4000)
    dose = 3 * x + z + 0.3 * hidden
    model = IVDL(**QUICK).fit(x, dose**2 / 4 + hidden / 2, treatment=dose, instrument=z)
    assert_in_band(model, DOSES**2, 2 * DOSES, width=3)
    roles = {
        "treatment": 2 * x + 2 * (z > 0) + hidden / 2,
        "instrument": pd.cut(z, 4).codes.astype(str),
    }
    with pytest.raises(InputError, match="cannot identify a bend"):
        IVDL(**QUICK).fit(x, roles["treatment"] ** 2 / 4 + hidden, **roles)


def test_the_level_allows_for_a_control_that_changes_both_the_slope_and_the_dose():
    x, w, z, hidden = np.random.default_rng(0).normal(size=(4, 6000))
    dose, model = 2 * w + 2 * z + hidden / 2, IVDL(**QUICK | {"treatment_type": "dose"})
    model.fit(x, (1 + w) * dose + hidden, treatment=dose, instrument=z, controls=w)
    assert model.expected_outcome(x, 0).mean() == pytest.approx(0, abs=0.2)


def test_small_strata_whose_slope_goes_with_the_instrument_s_spread_show_no_bend():
    random, stratum = np.random.default_rng(0), np.arange(400).repeat(10)
    z, hidden = random.uniform(-1, 1, 4000) * (1 + stratum % 2 * 2), random.normal(size=4000)
    roles = {"treatment": z + hidden / 2, "instrument": z, "strata": stratum, "groups": stratum}
    model = IVDL(**QUICK).fit(None, (1 + stratum % 2) * roles["treatment"] + hidden, **roles)
    assert not model.summary().to_dict()["response"]["bends"]


def test_a_bend_that_differs_between_rows_gives_each_its_own_best_dose(varied):
    data, model = varied
    line = IVDL(**QUICK | {"treatment_type": "dose"}).fit(**data.roles)
    assert error(model, data) < 0.1 * error(line, data)
    assert_in_band(model, DOSES - DOSES**2 / 4 + np.exp(-0.5))
    rows = np.array([[1.5, 0, 0], [-1.5, 0, 0]])
    sharp, flat = model.recommend(rows)
    assert sharp == pytest.approx(1, abs=0.4)
    assert flat > 2.3
    assert model.recommend(rows, cost=[1, 5]) == pytest.approx([0, -3], abs=0.5)
    assert model.effect(rows, dose=2, baseline=0) == pytest.approx([0, 2], abs=0.5)


def test_the_units_of_the_dose_and_the_outcome_change_nothing():
    roles = draw("sin").roles
    plain = IVDL(**QUICK).fit(**roles).dose_response(DOSES)
    changed = roles | {"treatment": 500 + 64 * roles["treatment"], "y": 1e4 - 10 * roles["y"]}
    other = IVDL(**QUICK).fit(**changed).dose_response(500 + 64 * DOSES)
    np.testing.assert_allclose((1e4 - other["value"]) / 10, plain["value"], atol=0.02)
    np.testing.assert_allclose(other["stderr"] / 10, plain["stderr"], rtol=0.05)


@pytest.mark.parametrize("layout", ["strata", "absorb"])
def test_a_curve_goes_with_clusters_and_with_strata_or_fixed_effects(layout):
    unit, period, absorb = grid(300, 20)
    random = np.random.default_rng(0)
    level = random.normal(size=300)[unit] / 2 + (layout == "absorb") * np.sin(period) / 2
    z, hidden = level + random.uniform(-2.5, 2.5, 6000), random.normal(size=6000)
    dose = z + hidden / 2
    roles = {"treatment": dose, "instrument": z, "groups": unit}
    roles[layout] = absorb if layout == "absorb" else unit
    model = IVDL(**QUICK).fit(None, 3 * level - dose**2 / 2 + hidden, **roles)
    assert_in_band(model, 3 * level.mean() - DOSES**2 / 2, width=1.3)


def test_three_labels_identify_a_bend_in_three_doses():
    random = np.random.default_rng(0)
    offer, hidden = random.integers(3, size=6000), random.normal(size=6000)
    dose = np.where(hidden > 1, 2, offer)
    roles = {"treatment": dose, "instrument": pd.Categorical(offer)}
    model = IVDL(**QUICK).fit(None, np.take([0, 2, 1], dose) + hidden, **roles)
    assert_in_band(model, [0, 2, 1], [0, 1, 2], width=0.3)
    assert model.recommend(None).tolist() == pytest.approx([1])


def test_doses_that_the_instrument_does_not_reach_are_warned_of(varied):
    with pytest.warns(IVDLWarning, match="1 of the 2 doses lie outside"):
        varied[1].dose_response([0, 9])


MISTAKES = {
    "three values or more": lambda roles: {"instrument": roles["instrument"][:, 0] > 0},
    "three doses or more": lambda roles: {"treatment": 1.0 * (roles["treatment"] > 0)},
    "cannot identify a bend": lambda roles: {
        "instrument": pd.Categorical(
            2 * (roles["instrument"][:, 0] > 0) + (roles["instrument"][:, 1] > 0)
        )
    },
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_study_that_cannot_show_a_bend_is_refused(message):
    roles = draw("abs", 2000).roles
    with pytest.raises(InputError, match=message):
        IVDL(**QUICK).fit(**roles | MISTAKES[message](roles))


@pytest.mark.slow
def test_a_curve_is_saved_pickled_refitted_and_exported(varied, tmp_path):
    (data, model), rows = varied, varied[0].X[:50]
    expected = model.expected_outcome(rows, data.dose[:50])
    model.save(tmp_path / "model")
    for twin in (IVDL.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(twin.expected_outcome(rows, data.dose[:50]), expected)
        pd.testing.assert_frame_equal(twin.dose_response(), model.dose_response())
    assert error(model.refit(final="linear"), data) < 0.2
    model.export_onnx(tmp_path / "model.onnx")
    given = {"features": model.encode(rows), "dose": data.dose[:50].astype("f4")}
    served = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(["expected_outcome"], given)
    np.testing.assert_allclose(served[0], expected, atol=1e-4)


@pytest.mark.slow
def test_both_commands_take_a_curve_and_the_report_draws_it(tmp_path, monkeypatch):
    data = saturation(np.random.default_rng(0), 2000)
    names = {"wage": "y", "trained": "treatment", "offer": "instrument"}
    frame = pd.DataFrame({name: data.roles[role] for name, role in names.items()})
    frame["age"] = data.roles["X"][:, 0]
    monkeypatch.setattr(source, "piece_rows", lambda columns: 700)
    run = trained(write_study(tmp_path, frame, model=QUICK, covariates=["age"], stream=True))
    assert summary_of(run)["response"]["bends"]
    assert 'id="curve"' in (run / "report.html").read_text("utf-8")
    assert run_predict(run, tmp_path / "study.csv", tmp_path / "new.csv", "--dose", "trained") == 0
    model, new = IVDL.load(run / "model"), pd.read_csv(tmp_path / "new.csv")
    np.testing.assert_allclose(
        new["expected_outcome"], model.expected_outcome(frame, frame["trained"]), atol=1e-5
    )
    np.testing.assert_allclose(effects_of(run)["best_dose"], model.recommend(frame), atol=1e-5)
