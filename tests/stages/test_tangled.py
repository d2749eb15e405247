"""Studies in which the instrument and the outcome follow a shape that is no sum of curves."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from fits import fit, study
from tangles import LINEAR, arguments, leftover, schools, terrain

from benchmarks.designs import with_fresh_rows
from ivdl_torch import IVDL, IVDLWarning
from ivdl_torch.nn.forest import Forest
from ivdl_torch.report import write_report


@pytest.fixture(scope="module")
def hills():
    return with_fresh_rows(terrain, 0, 12_000)


@pytest.fixture(scope="module", params=[terrain, schools])
def grown(request):
    data, fresh = with_fresh_rows(request.param, 0, 12_000)
    return data, fresh, fit(arguments(data))


@pytest.mark.slow
def test_the_default_finds_the_average_and_the_single_effects(grown):
    data, fresh, model = grown
    assert abs(model.late().value - data.late) < 3 * model.late().stderr < 0.2
    assert np.mean((model.effect(fresh.X) - fresh.effect) ** 2) < 0.3 * fresh.effect.var()
    assert not leftover(model)["found"]


@pytest.mark.slow
def test_a_grown_model_is_saved_and_exported_whole(grown, tmp_path):
    _, fresh, model = grown
    model.save(tmp_path / "model")
    assert np.array_equal(IVDL.load(tmp_path / "model").effect(fresh.X), model.effect(fresh.X))
    runtime = pytest.importorskip("onnxruntime")
    model.export_onnx(tmp_path / "effect.onnx")
    session = runtime.InferenceSession(tmp_path / "effect.onnx")
    for rows in (fresh.X, fresh.X[:1]):
        (effect,) = session.run(["effect"], {"features": model.encode(rows)})
        assert effect == pytest.approx(model.effect(rows), abs=1e-4)
    if "school" in fresh.X:
        rare = json.loads(session.get_modelmeta().custom_metadata_map["rare_levels"])["school"]
        numbers = model.encode(fresh.X[:1].loc[[0, 0]].assign(school=[rare[0], rare[-1]]))[:, -1]
        assert numbers.tolist() == [2, len(rare) + 1]


def test_a_randomised_trial_keeps_its_small_networks():
    model = fit(study(12_000)[0])
    assert list(model.history_) == ["nuisance", "effect"]
    assert leftover(model) | {"bias": 0, "statistic": 0} == {
        "found": False,
        "bias": 0,
        "statistic": 0,
        "columns": [],
        "rows": 12_000,
    }


@pytest.mark.slow
def test_own_nuisances_that_miss_the_shape_draw_the_warning_with_its_columns(hills, tmp_path):
    with pytest.warns(IVDLWarning, match="too narrow to trust.*instrument_propensity"):
        model = IVDL(nuisances=LINEAR, final="linear", random_state=0).fit(**arguments(hills[0]))
    assert abs(model.late().value - hills[0].late) > 10 * model.late().stderr
    assert sorted(leftover(model)["columns"]) == ["east", "north"]
    assert "too narrow to trust" in model.summary().warnings[0]
    write_report(model, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index("too narrow to trust") < page.index("<table")


def test_a_wrong_outcome_model_draws_no_warning_where_the_propensity_is_right(hills):
    data = hills[0]
    model = fit(arguments(data), {"propensity": data.propensity}, nuisances=LINEAR, final="linear")
    assert abs(model.late().value - data.late) < 3 * model.late().stderr
    assert not leftover(model)["found"]


@pytest.mark.slow
def test_a_confounded_slope_that_varies_is_not_taken_for_an_effect_that_does():
    def design(random, n_rows):
        X = random.uniform(-1, 1, (n_rows, 3))
        hidden, instrument = random.normal(size=n_rows), random.random(n_rows) < 0.5
        treatment = hidden + 2 * instrument > 1
        bias = 2 * np.sin(4 * X[:, 0]) * np.sin(4 * X[:, 1])
        y = treatment + bias * hidden + 2 * np.sin(6 * X[:, 0]) * np.sin(6 * X[:, 2])
        return {"X": X, "y": y, "treatment": treatment, "instrument": instrument}

    data = design(np.random.default_rng(0), 12_000)
    model = fit(data)
    assert "effect, grown 1" in model.history_
    assert np.mean((model.effect(data["X"]) - 1) ** 2) < 0.02


@pytest.mark.parametrize(("n_levels", "size"), [(1500, 4), (300, 20)])
def test_small_levels_that_tilt_nothing_but_the_outcome_draw_no_warning(n_levels, size):
    data, _ = study(n_levels * size)
    level = np.arange(n_levels).repeat(size)
    data["y"] = data["y"] + np.random.default_rng(0).normal(size=n_levels)[level]
    model = fit(data | {"controls": pd.Series(level, name="family").map("family {}".format)})
    assert abs(model.late().value - 1) < 3 * model.late().stderr
    assert not leftover(model)["found"]


def test_fixed_effects_of_small_clusters_are_said_to_adjust_for_nothing():
    data, _ = study(3000)
    family = pd.Series(np.arange(1000).repeat(3), name="family").map("family {}".format)
    model = fit(data | {"controls": family, "groups": family}, final="linear")
    assert any("'family' mark single clusters" in text for text in model.summary().warnings)


def test_a_few_clusters_cannot_make_a_pattern_look_clear():
    data, _ = study(6000)
    village = np.arange(6).repeat(1000)
    data["y"] = data["y"] + np.random.default_rng(0).normal(size=6)[village]
    assert not leftover(fit(data | {"groups": village}, final="linear"))["found"]


def test_the_trees_of_an_earlier_release_send_each_row_to_its_leaf():
    # One member with two trees: a split on x1 and then on x0, and a lone leaf.
    column, threshold = torch.tensor([1, 0, 0, 0, 0, 0]), torch.tensor([0.5, 0, -1, 0, 0, 0])
    children = torch.tensor([1, 2, 1, 1, 3, 4, 3, 3, 4, 4, 5, 5])
    value = torch.tensor([0.0, 1, 0, 2, 3, 10])
    forest = Forest(torch.tensor([[0, 5]]), column, threshold, children, value, depth=2)
    rows = torch.tensor([[9, 0.5], [-2, 1], [0, 1]])
    assert forest(rows[None]).flatten().tolist() == [11, 12, 13]
