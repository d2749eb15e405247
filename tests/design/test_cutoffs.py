"""Regression discontinuities, against exact local polynomials, true effects and real studies."""

import pickle

import numpy as np
import pandas as pd
import pytest
from command_runs import PROJECT, effects_of, refusal, run_train, summary_of, trained, write_study
from linearmodels import IV2SLS
from scipy.stats import truncnorm
from torch import nn

from benchmarks.cutoff_designs import election, scholarship, tutoring
from benchmarks.cutoffs import interacted_2sls
from ivdl_torch import IVDL, InputError
from ivdl_torch.commands import source
from ivdl_torch.inference.cutoffs import bunching
from ivdl_torch.study.bandwidth import Side, best_bandwidth

pytestmark = pytest.mark.filterwarnings("ignore::ivdl_torch.IVDLWarning")

DATA = PROJECT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="The real studies' files are absent.")
QUICK = {"final": "linear", "folds": 2, "repeats": 1, "network": {"steps": 10}, "random_state": 0}


def draw(design=scholarship, n_rows=6000):
    return design(np.random.default_rng(0), n_rows)


def fit(data, X=None, settings=QUICK, **roles):
    roles = {"treatment": data.treatment, "running": data.running, "cutoff": 0} | roles
    return IVDL(**settings).fit(X, roles.pop("y", data.y), **roles)


def local_2sls(data, bandwidth, order, X=None, weight=1.0, y=None, **errors):
    near = abs(data.running) < bandwidth
    running, above = data.running, data.running >= 0
    terms = [running**power * side for power in range(1, order + 1) for side in (above, ~above)]
    others = np.column_stack([np.ones(len(above)), *terms, *([] if X is None else X.T)])
    kernel = weight * (1 - abs(running) / bandwidth)
    given = data.y if y is None else y, others, 1.0 * data.treatment, 1.0 * above
    errors = {k: v[near] if k == "clusters" else v for k, v in errors.items()}
    found = IV2SLS(*(each[near] for each in given), weights=kernel[near]).fit(**errors)
    return found.params.iloc[-1], found.std_errors.iloc[-1]


@pytest.fixture(scope="module")
def fitted():
    data = draw(n_rows=50_000)
    return data, fit(data, data.X, {"random_state": 0})


@pytest.mark.parametrize("design", [scholarship, tutoring, election])
def test_without_covariates_the_late_is_the_local_quadratic_s(design):
    data = draw(design)
    model = fit(data)
    bandwidth = model.summary().to_dict()["cutoff"]["bandwidth"]
    value, stderr = local_2sls(data, bandwidth, 2, cov_type="robust")
    assert model.late().value == pytest.approx(value, abs=0.02 * stderr)
    assert model.late().stderr == pytest.approx(stderr, rel=0.02)


def test_2sls_is_the_conventional_estimate_with_weights_covariates_and_clusters():
    data, random = draw(), np.random.default_rng(1)
    weight, school = random.uniform(0.5, 2, 6000), random.integers(80, size=6000)
    model = fit(data, data.X, QUICK | {"bandwidth": 0.7}, sample_weight=weight, groups=school)
    errors = {"cov_type": "clustered", "clusters": school, "debiased": True}
    expected = local_2sls(data, 0.7, 1, data.X, weight, **errors)
    assert model.compare().loc["2sls", ["value", "stderr"]].tolist() == pytest.approx(
        expected, 1e-5
    )


def test_a_sharp_design_moves_everyone_and_its_late_is_the_outcome_s_jump():
    data = draw(election, 3000)
    late = fit(data, data.X).late()
    assert late.first_stage.value == pytest.approx(1, abs=1e-5)
    assert late.strength > 1e6
    assert late.reduced_form.stderr == pytest.approx(late.stderr, rel=1e-3)


def test_the_effects_beat_interacted_2sls_and_average_as_their_scores_do(fitted):
    data, model = fitted
    bandwidth = model.summary().to_dict()["cutoff"]["bandwidth"]
    ours, peer = model.effect(data.X), interacted_2sls(data, 1.5 * bandwidth)
    assert np.mean((ours - data.effect) ** 2) < 0.6 * np.mean((peer - data.effect) ** 2)
    assert model.late().value == pytest.approx(data.late, abs=3 * model.late().stderr)
    gaps = model.scores_["effect"] - model.scores_["effect_score"]
    assert np.average(gaps, weights=model.scores_["weight"]) == pytest.approx(0, abs=1e-4)
    np.testing.assert_allclose(model.scores_["outcome"], data.y[model.scores_["row"]], atol=1e-5)


def test_a_wide_window_still_gives_the_averages_of_the_rows_at_the_cutoff():
    data, noise = draw(election, 30_000), np.random.default_rng(1).normal(size=30_000)
    y = data.effect * data.treatment + data.running + 0.1 * noise
    model = fit(data, data.X, QUICK | {"bandwidth": 0.5}, y=y)
    assert np.average(data.effect, weights=(1 - abs(data.running) / 0.5).clip(0)) > 0.83
    assert model.ate().value == pytest.approx(model.late().value, abs=1e-3)
    assert model.ate().value == pytest.approx(0.75, abs=3 * model.ate().stderr)
    high = model.late_by(data.X[:, 0] > 0).iloc[1]
    truth = 1 + truncnorm.mean(0.25 / 0.5**0.5, np.inf, -0.25, 0.5**0.5)
    assert high["value"] == pytest.approx(truth, abs=3 * high["stderr"])


def test_a_row_at_the_cutoff_in_single_precision_is_above_it():
    data = draw(election, 3000)
    running = (2.3 + data.running.round(2)).round(2).astype(np.float32)
    model = fit(data, running=running, cutoff=2.3, treatment=data.running.round(2) >= 0)
    assert model.summary().to_dict()["design"] == "a sharp regression discontinuity"


def test_clustering_by_whole_points_warns_and_the_end_of_the_scale_is_no_bunching():
    data = draw(tutoring, 6000)
    data = type(data)(*(each[data.running < 8] for each in data[:-1]), data.late)
    [warning] = (
        fit(data, None, QUICK | {"bandwidth": 40}, groups=data.running // 1).summary().warnings
    )
    assert warning.startswith("The jump rests on few clusters")


def test_groups_are_given_for_all_rows_and_answered_for_those_at_the_cutoff(fitted):
    data, model = fitted
    is_high = data.X[:, 1] > 0
    for table in (model.ate_by(is_high), model.late_by(is_high)):
        truth = pd.Series(data.effect).groupby(is_high).mean().to_numpy()
        assert (abs(table["value"] - truth) < 3 * table["stderr"]).all()
        assert table["value"].diff().iloc[1] > 0.3
    slope = model.projection("x1").loc["x1"]
    assert slope["value"] == pytest.approx(1.5 * np.exp(-1.125), abs=3 * slope["stderr"])


def test_a_model_of_a_cutoff_is_saved_pickled_and_refitted(fitted, tmp_path):
    data, model = fitted
    model.save(tmp_path / "model", rows=True)
    refitted = model.refit(final="linear")
    for twin in (IVDL.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert twin.summary() == model.summary()
        np.testing.assert_array_equal(twin.effect(data.X[:9]), model.effect(data.X[:9]))
        assert twin.refit(final="linear").late().value == pytest.approx(model.late().value)
    assert refitted.summary().to_dict()["cutoff"] == model.summary().to_dict()["cutoff"]


def test_the_units_and_the_direction_of_the_running_variable_change_nothing():
    data, given = draw(), QUICK | {"bandwidth": 0.6}
    usual = fit(data, settings=given).late()
    turned = fit(
        data, settings=given | {"bandwidth": 60}, running=1e6 - 100 * data.running, cutoff=1e6
    )
    assert turned.late().value == pytest.approx(usual.value, abs=0.03 * usual.stderr)
    chosen = [fit(data, running=k * data.running + k, cutoff=k).schema_.cutoff for k in (1, 100)]
    assert chosen[1]["bandwidth"] == pytest.approx(100 * chosen[0]["bandwidth"], rel=1e-4)


def test_counts_give_what_repeated_rows_give():
    data, counts = draw(tutoring, 3000), np.random.default_rng(1).integers(4, size=3000)
    repeated = type(data)(*(each.repeat(counts, axis=0) for each in data[:-1]), data.late)
    counted, plain = fit(data, frequency_weight=counts), fit(repeated)
    assert counted.schema_.cutoff["bandwidth"] == pytest.approx(plain.schema_.cutoff["bandwidth"])
    assert counted.late().value == pytest.approx(plain.late().value, abs=0.01)
    assert counted.late().stderr == pytest.approx(plain.late().stderr, rel=0.01)


def test_a_dose_that_jumps_gives_its_slope_and_the_steps_that_it_takes():
    data, random = draw(n_rows=8000), np.random.default_rng(1)
    hidden = random.integers(2, size=8000)
    dose = 10 + 3 * hidden + (data.running >= 0) * (1 + random.integers(2, size=8000))
    y = 0.5 * dose + hidden + np.sin(data.running) + data.X[:, 0] + random.normal(0, 0.3, 8000)
    model = fit(data, data.X, QUICK | {"treatment_type": "dose"}, y=y, treatment=dose)
    late, steps = model.late(), model.dose_weights()
    assert late.value == pytest.approx(0.5, abs=3 * late.stderr)
    assert late.first_stage.value == pytest.approx(1.5, abs=3 * late.first_stage.stderr)
    assert (abs(steps["value"] - np.array([2, 1, 0, 2, 1]) / 6) < 3 * steps["stderr"]).all()


def test_the_bandwidth_is_the_known_optimum_where_the_bends_are_certain():
    # With a flat density f, it is 3.4375 (2σ² / (n f (m₊'' − m₋'')²))^(1/5).
    n_rows, distance = 10**12, (np.arange(4000) + 0.5) / 4000
    weight = np.full(4000, n_rows / 8000)

    def side(taken):
        means = np.column_stack([taken * distance**2, np.full(4000, taken)])
        terms = np.column_stack([np.ones(4000), means])
        squares = terms[:, :, None] * terms[:, None] + np.diag([0, 1e4, 0])
        return Side(distance, weight, means, weight[:, None, None] * squares)

    expected = 3.4375 * (2e4 / (n_rows * 0.5 * 2**2)) ** 0.2
    assert best_bandwidth((side(0), side(1)), 10, n_rows) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("step", [0, 0.1])
def test_the_test_for_bunching_holds_its_size_on_a_sloping_density_and_sees_sorting(step):
    random = np.random.default_rng(0)

    def p_value(moved):
        distance = random.normal(0.8, 1.2, 4000)
        distance = np.round(distance / step) * step if step else distance
        moves = (distance < 0) & (distance > -0.25) & (random.random(4000) < moved)
        distance = np.where(moves, -distance, distance)
        rows = pd.DataFrame({"distance": distance, "weight": 1 - abs(distance)})
        return bunching(rows[rows["weight"] > 1e-6])["p_value"]

    assert 0.02 < np.mean([p_value(0) < 0.05 for _ in range(400)]) < 0.085
    assert p_value(0.5) < 0.001


def test_sorting_and_a_covariate_that_jumps_are_warned_of():
    data = draw()
    is_lost = (data.running < 0) & (data.running > -0.2) & (data.X[:, 4] > -0.3)
    y = np.where(is_lost, np.nan, data.y)
    found = " ".join(fit(data, data.X, QUICK | {"drop_missing": True}, y=y).summary().warnings)
    assert "Rows bunch just above the cutoff" in found
    assert "'x4' jumps at the cutoff" in found


MISTAKES = {
    "no rows at or above the cutoff": lambda data: {"cutoff": 50},
    "no rows below the cutoff": lambda data: {"running": abs(data.running)},
    "does not jump": lambda data: {"treatment": data.X[:, 4] > 0},
    "each side needs three": lambda data: {"running": data.running.round().clip(-2, 5)},
    "three values on each side": lambda data: {
        "running": (3 * data.running).round(),
        "settings": QUICK | {"bandwidth": 2.5},
    },
    "all but determined": lambda data: {"controls": (data.running + data.X[:, 1])[:, None]},
    "or its side of the cutoff": lambda data: {
        "controls": np.floor(data.running)[:, None],
        "settings": QUICK | {"bandwidth": 1.5},
    },
    "running and cutoff together": lambda data: {"cutoff": None},
    "cutoff must be a number": lambda data: {"cutoff": "0"},
    "takes no instrument": lambda data: {"instrument": data.running > 0},
    "takes no strata": lambda data: {"strata": data.X[:, 0] > 0},
    "running variable is missing": lambda data: {"running": np.append(data.running[1:], np.nan)},
    "two arms apart at most": lambda data: {"settings": QUICK | {"treatment_type": "arms"}},
    "An encoder is trained only": lambda data: {"settings": {"encoder": nn.Linear(5, 2)}},
    "bandwidth needs running": lambda data: {
        "settings": QUICK | {"bandwidth": 1},
        **{"running": None, "cutoff": None, "instrument": data.X[:, 4] * data.X[:, 3] > 0},
    },
    "regression discontinuity: give 'score' as running": lambda data: {
        "controls": pd.DataFrame({"score": data.running}),
        **{"running": None, "cutoff": None, "instrument": data.running > 0},
    },
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_study_that_cannot_give_an_effect_is_refused_with_the_reason(message):
    data = draw()
    with pytest.raises(InputError, match=message):
        fit(data, data.X, **MISTAKES[message](data))


def test_questions_that_a_cutoff_cannot_answer_are_refused(fitted):
    data, model = fitted
    for question in ("compliers", "quantile_effects", "bounds", "validity_test"):
        with pytest.raises(InputError, match="does not apply to a cutoff"):
            getattr(model, question)()
    with pytest.raises(InputError, match="cannot be scored"):
        model.score(data.X, data.y, treatment=data.treatment, instrument=data.running >= 0)


def config_of(folder, data, name="study.csv", trainer=None, **keys):
    frame = pd.DataFrame({"age": data.X[:, 1], "<b>score": data.running + 50, "wage": data.y})
    frame = frame.assign(trained=1 * data.treatment, person=np.arange(len(frame)))
    roles = {"instrument": None, "running": "<b>score", "cutoff": 50, "covariates": ["age"]}
    return write_study(folder, frame, name, QUICK, trainer, id="person", **roles | keys)


@pytest.mark.slow
def test_the_command_streams_a_cutoff_reports_it_and_can_repeat_the_run(tmp_path, monkeypatch):
    data = draw(n_rows=4000)
    monkeypatch.setattr(source, "piece_rows", lambda columns: 700)
    run = trained(config_of(tmp_path, data, stream=True))
    model = fit(data, data.X[:, [1]])
    assert summary_of(run)["late"]["value"] == pytest.approx(model.late().value, abs=0.01)
    np.testing.assert_allclose(effects_of(run)["effect"], model.effect(data.X[:, [1]]), atol=0.05)
    page = (run / "report.html").read_text("utf-8")
    assert 'id="jumps"' in page
    assert "<b>score" not in page
    assert run_train(run / "config.yaml", "--print_config") == 0


def test_the_command_lists_a_cutoff_s_mistakes_and_no_others(tmp_path, capsys):
    config = config_of(tmp_path, draw(n_rows=500), covariates=["age", "<b>score"])
    assert "The running variable '<b>score' is also in" in refusal(run_train(config), capsys)
    config = config_of(tmp_path, draw(n_rows=500), running="scor")
    assert "The config names it in data.running" in refusal(run_train(config), capsys)


@needs_data
def test_retirement_gives_the_published_conventional_estimate():
    table = pd.read_csv(DATA / "retirement.csv.xz")
    roles = {"treatment": table["retired"], "running": table["elig_year"], "cutoff": 0}
    model = IVDL(bandwidth=9.551734, random_state=0).fit(None, np.log(table["cn"]), **roles)
    conventional = model.compare().loc["2sls"]
    assert conventional["value"] == pytest.approx(-0.090622, abs=1e-6)
    assert conventional["stderr"] == pytest.approx(0.0716, abs=1e-4)
    assert model.late().value == pytest.approx(-0.208, abs=0.04)  # That correction is linearised.


@needs_data
@pytest.mark.parametrize(
    ("name", "outcome", "treatment", "score"),
    [
        ("retirement", "cn", "retired", "elig_year"),
        ("mortgages", "home_ownership", "vet_wwko", "qob_minus_kw"),
    ],
)
def test_a_published_cutoff_given_as_an_instrument_is_refused(name, outcome, treatment, score):
    table = pd.read_csv(DATA / f"{name}.csv.xz")
    roles = {"treatment": table[treatment], "instrument": (table[score] > 0).rename("past")}
    with pytest.raises(InputError, match=f"discontinuity: give '{score}' as running"):
        IVDL().fit(None, table[outcome], **roles, controls=table[[score]])
