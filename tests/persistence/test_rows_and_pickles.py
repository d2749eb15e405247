import io
import pickle
import subprocess
import sys
from datetime import date, datetime
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from fits import fit, study
from general_fits import fitted
from sklearn.linear_model import Ridge

from ivdl_torch import IVDL, InputError
from ivdl_torch.report import write_report

RELEASED = Path(__file__).parents[1] / "saved_models"
pytestmark = pytest.mark.filterwarnings("ignore::ivdl_torch.IVDLWarning")
needs_pandas_3 = pytest.mark.skipif(pd.__version__ < "3", reason="pandas 3 pickled its frames")


@pytest.fixture(scope="module")
def awkward():
    """With every type of column, an index that mixes types, strata and two ways of clusters."""
    data, _ = study(400)
    X = data["X"].assign(
        grade=pd.Categorical(np.resize([3, 1, 2], 400), [3, 2, 1, 0], ordered=True),
        code=np.resize(np.array(["b", "a", 2.0, None, "c"], object), 400),
        day=pd.date_range("2020-01-01", periods=400, tz="Europe/Paris"),
        count=pd.array(np.resize([1, None, 5], 400), "Int64"),
    )
    X.index = ["first", *range(399)]
    layout = {"strata": np.arange(400) % 4, "groups": np.arange(400)[:, None] % [31, 37]}
    return X, fit(data | layout | {"X": X}, folds=2, network={"steps": 10})


def through_a_folder(model, folder):
    model.save(folder / "model", rows=True)
    return IVDL.load(folder / "model")


def through_a_pickle(model, folder):
    joblib.dump(model, folder / "model.joblib")
    return joblib.load(folder / "model.joblib")


@pytest.mark.parametrize("stored", [through_a_folder, through_a_pickle])
def test_a_model_that_is_stored_with_its_rows_answers_every_question(awkward, stored, tmp_path):
    X, model = awkward
    twin = stored(model, tmp_path)
    pd.testing.assert_frame_equal(twin.scores_, model.scores_)
    for by in ("grade", "code", "count", X["x0"] > 0):
        pd.testing.assert_frame_equal(twin.late_by(by), model.late_by(by))
    pd.testing.assert_frame_equal(twin.ate_by("day", bins=2), model.ate_by("day", bins=2))
    pd.testing.assert_frame_equal(twin.projection(), model.projection())
    pd.testing.assert_frame_equal(twin.compliers().covariates, model.compliers().covariates)
    assert twin.late() == model.late()
    assert twin.refit(final="linear").summary() == model.refit(final="linear").summary()
    assert str(twin.subgroup_tree()) == str(model.subgroup_tree())
    with pytest.raises(InputError, match="index of by differs"):
        twin.ate_by((X["x0"] > 0).iloc[::-1])


DAYS = pd.date_range("2020-01-01", periods=3, tz="Europe/Paris")
UNLIKE_ARROW = {
    "intervals": pd.cut([1, 2, 3], 3),
    "periods": pd.Categorical(pd.period_range("2020-01", periods=3, freq="M")),
    "zoned": pd.Categorical(DAYS),
    "mixed": pd.Categorical([1, "a", 2.5]),
    "times": pd.Series([date(2020, 1, 1), datetime(2021, 1, 1, 12), datetime(2021, 1, 1, 18)]),
    "tuples": pd.Series([("a", "b"), ("c", "d"), ("e", "f")]),
}


@pytest.mark.parametrize("stored", [through_a_folder, through_a_pickle])
def test_columns_that_arrow_would_change_give_the_same_answers(stored, tmp_path):
    data, known = study(300)
    draws = np.random.default_rng(0).integers(3, size=(len(UNLIKE_ARROW), 300))
    columns = {
        name: pd.Series(values).array.take(places)
        for (name, values), places in zip(UNLIKE_ARROW.items(), draws, strict=True)
    }
    X = pd.DataFrame(columns, pd.MultiIndex.from_arrays([np.arange(300)]))
    roles = {name: np.asarray(values) for name, values in data.items()}
    model = fit(roles | {"X": X}, {k: np.asarray(v) for k, v in known.items()}, final="linear")
    twin = stored(model, tmp_path)
    pd.testing.assert_frame_equal(twin.projection(), model.projection())
    for by in (*UNLIKE_ARROW, X["mixed"] == "a"):
        assert twin.ate_by(by)["value"].tolist() == model.ate_by(by)["value"].tolist()


def test_a_loaded_model_says_that_it_lacks_the_users_last_stage_and_takes_another(tmp_path):
    model = fit(*study(200), final=Ridge())
    twin = through_a_folder(model, tmp_path)
    assert twin.refit(final="linear").summary() == model.refit(final="linear").summary()
    with pytest.raises(InputError, match="final was your own Ridge"):
        twin.subgroup_tree()


@pytest.mark.parametrize("stored", [through_a_folder, through_a_pickle])
@pytest.mark.slow
def test_arms_keep_their_own_rows(stored, tmp_path):
    model = fitted("three_arm_trial")[0]
    twin = stored(model, tmp_path)
    pd.testing.assert_frame_equal(twin.projection(), model.projection())
    assert twin.refit(final="linear").summary() == model.refit(final="linear").summary()


def test_rows_are_saved_only_when_asked_for(awkward, tmp_path):
    through_a_folder(awkward[1], tmp_path)
    awkward[1].save(tmp_path / "model", overwrite=True)
    assert not list((tmp_path / "model").glob("rows*"))
    loaded = IVDL.load(tmp_path / "model")
    with pytest.raises(InputError, match="rows=True"):
        loaded.ate_by("grade")
    with pytest.raises(InputError, match="none to save"):
        loaded.save(tmp_path / "again", rows=True)
    assert pickle.loads(pickle.dumps(loaded)).late() == loaded.late()


def test_altered_rows_are_refused(awkward, tmp_path):
    through_a_folder(awkward[1], tmp_path)
    (tmp_path / "model/rows-0.arrow").write_bytes(b"")
    with pytest.raises(InputError, match=r"rows-0\.arrow"):
        IVDL.load(tmp_path / "model")


@pytest.mark.parametrize("final", [Ridge(), torch.nn.Linear(3, 1)], ids=["ridge", "module"])
def test_a_pickle_holds_the_users_objects_and_no_inner_class(final):
    data, known = study(200)
    model, named = fit(data, known, final=final, network={"steps": 10}), set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    twin = Spy(io.BytesIO(pickle.dumps(model))).load()
    ours = {module for module in named if module.startswith("ivdl_torch")}
    assert ours == {"ivdl_torch.estimator.model", "ivdl_torch.settings"}
    assert np.array_equal(twin.effect(data["X"]), model.effect(data["X"]))
    assert type(twin.final) is type(final)


def test_a_pickle_of_a_later_format_is_refused_with_advice(awkward):
    state = awkward[1].__getstate__()
    state["_saved"]["format"] = 99
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        IVDL().__setstate__(state)


@needs_pandas_3
@pytest.mark.parametrize(
    "path", sorted(RELEASED.glob("*/answers.pkl")), ids=lambda p: p.parent.name
)
def test_the_pickles_of_every_release_answer_as_they_did(path, tmp_path):
    stored = pickle.loads(path.read_bytes())
    assert stored["unfitted"].get_params() == IVDL(folds=2, repeats=1).get_params()
    for name, (model, answers) in stored["models"].items():
        for each in (model, pickle.loads(pickle.dumps(model))):
            found = [each.effect(stored["X"]), *each.effect_interval(stored["X"])]
            assert np.array(found) == pytest.approx(answers["effects"], abs=1e-4), name
            assert str(each.summary())
            if name != "loaded":
                by_group = each.ate_by("region")[["value", "stderr"]].to_numpy()
                assert by_group == pytest.approx(answers["by_group"]), name
                refitted = each.refit(final="linear").effect(stored["X"])
                assert refitted == pytest.approx(answers["refitted"], abs=1e-3), name
    default = stored["models"]["auto"][0]
    assert default.compliers().share.value > 0
    assert default.policy_tree().recommend(stored["X"]).shape == (len(stored["X"]),)
    write_report(default, tmp_path / "report.html")
    assert "region" in (tmp_path / "report.html").read_text("utf-8")


@needs_pandas_3
@pytest.mark.slow
def test_the_first_releases_pickle_opens_in_a_program_that_imported_nothing():
    path = RELEASED / "format_1/answers.pkl"
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['unfitted'].better)"
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "higher\n"


@needs_pandas_3
@pytest.mark.slow
def test_the_first_releases_trees_open_without_their_model():
    code = (
        "import pickle, sys; trees, X, answers = pickle.load(open(sys.argv[1], 'rb')); "
        "print(*(str(tree)[:40] == text[:40] and tree.leaf(X).tolist() == leaves "
        "for tree, (text, leaves) in zip(trees, answers)))"
    )
    path = RELEASED / "format_1/trees.pkl"
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "True True\n"
