import copy
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from fits import fit, study
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression, Ridge
from stores import held, in_memory

from ivdl_torch import IVDL, InputError
from ivdl_torch.persistence.folder import FORMAT

RELEASED = Path(__file__).parents[1] / "saved_models"


class OwnRidge(Ridge):
    pass


@pytest.fixture(scope="module")
def base():
    data, known = study(300)
    data["X"]["region"] = np.resize(["north", "south", None], 300)
    return data["X"], fit(data, known)


@pytest.fixture
def folder(base, tmp_path):
    base[1].save(tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize(
    "final",
    [
        *["auto", "mlp", "linear", "lasso", "kernel_ridge", "local_linear"],
        RandomForestRegressor(3),
        HistGradientBoostingRegressor(max_iter=3),
    ],
    ids=str,
)
def test_a_loaded_model_answers_as_the_saved_one_did(base, final, tmp_path):
    X, model = base[0], base[1].refit(final=final)
    model.save(tmp_path / "model")
    loaded = IVDL.load(tmp_path / "model")
    assert np.array_equal(loaded.effect(X), model.effect(X))
    assert np.array_equal(loaded.effect_interval(X), model.effect_interval(X))
    assert (loaded.ate(), loaded.late()) == (model.ate(), model.late())
    assert loaded.summary() == model.summary()


@pytest.mark.parametrize("saved", sorted(RELEASED.glob("format_*/*/")), ids=lambda path: path.name)
def test_a_model_saved_by_an_earlier_release_opens_whole(saved):
    model, rows = IVDL.load(saved), pd.read_csv(saved.parent / "rows.csv")
    found = np.column_stack([model.effect(rows), *model.effect_interval(rows)])
    expected = rows.filter(regex=f"^{saved.name}_(effect|lower|upper)$")
    assert found == pytest.approx(expected.to_numpy(), abs=1e-4)
    assert model.late().value == pytest.approx(model.summary().to_dict()["late"]["value"])
    assert "Compliers" in str(model.summary())


@pytest.mark.skipif(pd.__version__ < "3", reason="its frames were pickled by pandas 3")
def test_a_pickle_of_the_last_release_answers_as_it_did_and_fits_again():
    kept, data = pickle.loads((RELEASED / "format_2/pickled.pkl").read_bytes()), study(200)[0]
    model = kept["fitted"]
    assert model.effect(data["X"]) == pytest.approx(kept["effects"], abs=1e-5)
    assert [model.late().value, model.late().sampling_stderr] == pytest.approx(kept["late"])
    assert model.late_by(np.zeros(200))["value"].iloc[0] == pytest.approx(kept["late"][0])
    assert model.refit(final="linear").summary().to_dict()["bias"]["status"] == "unmeasured"
    assert kept["unfitted"].get_params() == IVDL(folds=2).get_params()


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_there_are_saved_models_of_every_format(number):
    assert list(RELEASED.glob(f"format_{number}/*/model.json"))


def test_a_module_of_the_users_is_saved_as_weights_and_needs_its_code_to_load(base, tmp_path):
    width = base[1].encode(base[0]).shape[1]
    model = base[1].refit(final=torch.nn.Linear(width, 1))
    model.save(tmp_path / "model")
    with pytest.raises(InputError, match="module="):
        IVDL.load(tmp_path / "model")
    with pytest.raises(InputError, match="does not fit"):
        IVDL.load(tmp_path / "model", module=torch.nn.Linear(width + 1, 1))
    loaded = IVDL.load(tmp_path / "model", module=torch.nn.Linear(width, 1))
    assert np.array_equal(loaded.effect(base[0]), model.effect(base[0]))


def test_an_unknown_class_is_built_only_when_the_caller_trusts_it(base, tmp_path):
    model = base[1].refit(final=OwnRidge())
    model.save(tmp_path / "model")
    with pytest.raises(InputError, match="OwnRidge"):
        IVDL.load(tmp_path / "model")
    loaded = IVDL.load(tmp_path / "model", trusted=[f"{__name__}.OwnRidge"])
    assert np.array_equal(loaded.effect(base[0]), model.effect(base[0]))


def test_a_loaded_model_never_swaps_the_users_learner_for_the_default(tmp_path):
    data, _ = study(200)
    fit(data, final="linear", nuisances={"uptake": LogisticRegression()}).save(tmp_path / "model")
    with pytest.raises(InputError, match="LogisticRegression"):
        IVDL.load(tmp_path / "model").fit(**data)


@pytest.mark.parametrize("name", ["model.json", "weights.safetensors"])
@pytest.mark.parametrize("damage", ["cut", "altered", "removed"])
def test_a_damaged_folder_is_refused(folder, name, damage):
    content = (folder / name).read_bytes()
    place = content.index(b"300") if name == "model.json" else len(content) - 3
    altered = content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]
    (folder / name).write_bytes(content[:-9] if damage == "cut" else altered)
    if damage == "removed":
        (folder / name).unlink()
    with pytest.raises(InputError, match=name):
        IVDL.load(folder)


def test_a_newer_format_is_refused_with_advice(folder):
    (folder / "model.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        IVDL.load(folder)


def test_saving_replaces_only_a_model_and_only_when_asked(base, folder):
    with pytest.raises(InputError, match="overwrite"):
        base[1].save(folder)
    base[1].save(folder, overwrite=True)
    shutil.copy(folder / "model.json", folder / "notes.txt")
    with pytest.raises(InputError, match=r"notes\.txt"):
        base[1].save(folder, overwrite=True)


def test_pickle_deepcopy_and_clone_work(base):
    X, model = base
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert np.array_equal(twin.effect(X), model.effect(X))
        assert twin.refit(final="linear").ate() == model.ate()
    assert clone(model).get_params() == model.get_params()
    with pytest.raises(NotFittedError):
        clone(model).effect(X)


@pytest.mark.slow
@pytest.mark.parametrize("final", ["auto", "kernel_ridge"])
def test_the_onnx_graph_gives_the_same_effects_in_onnxruntime(base, final, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    X, model = base[0], base[1].refit(final=final)
    model.export_onnx(tmp_path / "effect.onnx")
    session = runtime.InferenceSession(tmp_path / "effect.onnx")
    for rows in (X, X[:1]):
        (effect,) = session.run(["effect"], {"features": model.encode(rows)})
        assert effect == pytest.approx(model.effect(rows), abs=1e-4)
    first = json.loads(session.get_modelmeta().custom_metadata_map["features"])[0]
    assert (X.x0 - first["center"]).to_numpy() / first["scale"] == pytest.approx(
        model.encode(X)[:, 0]
    )


@pytest.mark.slow
def test_a_model_with_edges_and_their_products_is_exported_too_and_to_a_url():
    runtime = pytest.importorskip("onnxruntime")
    model, rows = IVDL.load(RELEASED / "format_1/auto"), pd.read_csv(RELEASED / "format_1/rows.csv")
    model.export_onnx(f"{(store := in_memory())}/effect.onnx")
    session = runtime.InferenceSession(held(store)["effect.onnx"])
    (effect,) = session.run(None, {"features": model.encode(rows)})
    assert effect == pytest.approx(rows.auto_effect.to_numpy(), abs=1e-4)
