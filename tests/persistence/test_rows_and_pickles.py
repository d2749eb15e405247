import io
import pickle
import subprocess
import sys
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


@pytest.mark.parametrize("stored", [through_a_folder, through_a_pickle])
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
def test_the_pickles_of_every_release_answer_as_they_did(path):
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


@needs_pandas_3
@pytest.mark.slow
def test_the_first_releases_pickle_opens_in_a_program_that_imported_nothing():
    path = RELEASED / "format_1/answers.pkl"
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['unfitted'].better)"
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "higher\n"
