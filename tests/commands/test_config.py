import dataclasses
import json
import operator
import re

import pytest
import yaml
from command_runs import PROJECT, finished, names_in, refusal, run_train, start_python

from ivdl_torch import predict, train
from ivdl_torch.commands.arguments import parse_training
from ivdl_torch.commands.config import Data
from ivdl_torch.settings import Clipping, Network, Nuisances, Settings

DATA = "data:\n  path: study.csv\n  outcome: y\n  treatment: a\n  instrument: z\n"


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.yaml").write_text(DATA)
    return tmp_path / "study.yaml"


def resolved(file, *options):
    return parse_training(["--config", str(file), *options]).checked().config


def test_options_override_the_config_key_by_key(file):
    file.write_text(DATA + "model: {method: dl, network: {width: 8, depth: 3}}\n")
    options = ["--model.network.width=16", "--trainer.devices", "2", "--data.covariates", "[u, v]"]
    config = resolved(file, *options, "--data.keep_rows.twoa.marital", "0")
    assert (config.model.method, config.model.network) == ("dl", Network(width=16, depth=3))
    assert (config.trainer, config.data.covariates) == ({"devices": 2}, ["u", "v"])
    assert config.data.keep_rows == {"twoa.marital": 0}


def test_a_new_rule_or_source_replaces_the_old_one_whole(file):
    file.write_text(DATA.replace("treatment: a", "treatment: {column: a, above: 2}"))
    data = resolved(file, "--data.treatment", "{column: b, value: 1}", "--data.dataset=401k").data
    assert (data.treatment, data.path) == ({"column": "b", "value": 1}, None)


def test_the_printed_config_resolves_to_itself(file, capsys):
    file.write_text(DATA + "  covariates: [NO, '1e3', 010, größe]\n  id: 2020\n", "utf-8")
    assert run_train(file, "--print_config", "--model.network.learning_rate", "1e-3") == 0
    printed = capsys.readouterr().out
    assert yaml.safe_load(printed)["data"]["covariates"] == ["NO", "1e3", "010", "größe"]
    (again := file.with_name("again.yaml")).write_text(printed, "utf-8")
    assert resolved(again) == resolved(file, "--model.network.learning_rate", "0.001")
    assert names_in(file.parent) == {"study.yaml", "again.yaml"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_reads_the_same(file, encoding):
    plain = resolved(file)
    file.write_text(DATA, encoding, newline="\r\n")
    assert resolved(file) == plain


def test_the_data_file_is_found_beside_the_config_or_in_the_working_folder(file, capsys):
    (folder := file.parent / "configs").mkdir()
    config = file.rename(folder / file.name)
    (here := file.with_name("study.csv")).touch()
    assert resolved(config).data.path == str(here)
    (beside := folder / "study.csv").touch()
    assert "could be" in refusal(run_train(config), capsys)
    assert resolved(config, "--data.path", "study.csv").data.path == str(here)
    here.unlink()
    assert resolved(config).data.path == str(beside)
    assert resolved(config).output == str(file.parent / "runs" / "study")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (DATA + "modle: {}", "unknown key, modle. Did you mean 'model'"),
        (DATA + "  covariate: [x]", "data.covariate. Did you mean 'covariates'"),
        (DATA + "method: dl", "Did you mean 'model.method'"),
        (DATA + "model: {network: {widht: 3}}", "Did you mean 'width'"),
        (DATA + "trainer: {device: 2}", "trainer.device. Did you mean 'devices'"),
        (DATA + "model: {method: rdl3}", "model.method is 'rdl3'; choose from dl, rdl1, rdl2"),
        (DATA + "model: {folds: 2.5}", "model.folds must be a whole number"),
        (DATA + "model: rdl1", "model must hold keys and values"),
        (DATA + "  outcome: w", "line 6: 'outcome' is repeated"),
        (DATA + "  covariates: [x, z]", "The instrument 'z' is also in data.covariates"),
        (DATA + "  dataset: 401k", "Give one of data.path"),
        (DATA + "  stream: maybe", "data.stream must be true or false"),
        (DATA + "  id: effect", "cannot be named 'effect'"),
        (DATA + "  instrument_propensity: 1.5", "between 0 and 1"),
        (DATA + "  keep_rows: {age: {below: 3}}", "data.keep_rows.age.below"),
        (DATA + "  keep_rows: {age: {above: old}}", "must be a number"),
        (DATA + "  covariates: [x", "cannot be read on line 6"),
        (DATA.replace("  outcome: y\n", ""), "needs a value for data.outcome"),
        ("", "must hold keys and values"),
        ("a,b\n1,2\n", "must hold keys and values"),
        ("\0\1\2", "cannot be read"),
    ],
)
def test_a_mistake_in_the_config_is_named(file, capsys, text, cause):
    file.write_text(text)
    assert cause in refusal(run_train(file, "--print_config"), capsys)
    assert run_train(file) == 2
    assert cause in capsys.readouterr().err
    assert names_in(file.parent) == {"study.yaml"}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--method", "dl"], "Did you mean '--model.method'"),
        (["--data", "other.csv"], "Did you mean '--data.path'"),
        (["--model.folds", "two"], "--model.folds cannot be 'two'"),
        (["--trainer.devices"], "needs a value"),
        (["--config", "absent.yaml"], "No such file"),
        (["stray"], "stray"),
    ],
)
def test_a_mistake_on_the_command_line_is_named(file, capsys, options, cause):
    assert cause in refusal(run_train(file, *options), capsys)


def test_each_command_names_what_it_lacks(capsys):
    assert "--config" in refusal(train.main([]), capsys)
    assert "--data and --output" in refusal(predict.main(["--model", "m"]), capsys)


def many_aliases():
    levels = [f"v{n}: &v{n} [{', '.join([f'*v{n - 1}'] * 9)}]" for n in range(1, 12)]
    return "\n".join(["v0: &v0 x", *levels])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("#" * 2**21, "limit of 1 MiB"),
        ("data: " + "[" * 5000, "limit of 16 levels"),
        (many_aliases(), "limit of 50,000 values"),
        ("data: &data [*data]", "alias stands inside"),
    ],
    ids=["size", "depth", "aliases", "cycle"],
)
def test_a_config_past_a_limit_is_refused(file, capsys, text, cause):
    file.write_text(text)
    assert cause in refusal(run_train(file), capsys)


def test_the_limits_leave_room_for_the_widest_table(file):
    names = [f"a rather long name for question {number}" for number in range(2000)]
    file.write_text(DATA + f"  covariates: &all {names}\n  categorical: *all\n")
    assert resolved(file).data.categorical == names


@pytest.mark.parametrize(
    "text",
    [
        "output: !!python/object/apply:os.mkdir [made]",
        "model: {final: {class_path: os.mkdir, init_args: {path: made}}}",
        "trainer: {plugins: [{class_path: os.mkdir, init_args: {path: made}}]}",
        "trainer: {callbacks: [{class_path: os.mkdir, init_args: {path: made}}]}",
    ],
)
def test_no_value_is_run_as_code(file, capsys, text):
    file.write_text(DATA + text)
    assert run_train(file) == 2
    option = "{class_path: os.mkdir, init_args: {path: made}}"
    assert run_train(file, "--model.final", option) == 2
    assert names_in(file.parent) == {"study.yaml"}


def test_help_and_config_errors_load_nothing_heavy(file):
    script = """
import json, sys
from ivdl_torch import predict, train
statuses = [train.main(["--help"]), predict.main(["--help"]), predict.main([])]
for option in ("--model.method=x", "--trainer.device=1", "--output=.", "--print_config"):
    statuses.append(train.main(["--config", "study.yaml", option]))
heavy = {"torch", "lightning", "pandas", "sklearn", "numpy", "fsspec"} & set(sys.modules)
print(json.dumps([statuses, list(heavy)]))
"""
    _, out, _ = finished(start_python("-c", script, cwd=file.parent))
    assert json.loads(out.splitlines()[-1]) == [[0, 0, 2, 2, 2, 2, 0], []]
    assert "Column of sampling weights" in out


@pytest.mark.parametrize("path", sorted(PROJECT.glob("configs/*.yaml")), ids=lambda path: path.stem)
def test_each_shipped_config_is_valid(path):
    assert run_train(path, "--print_config") == 0


def test_the_reference_covers_every_key_and_flag(capsys):
    page = (PROJECT / "docs" / "config.md").read_text("utf-8")
    kinds = (Data, Settings, Network, Clipping, Nuisances)
    names = {field.name for kind in kinds for field in dataclasses.fields(kind)}
    assert train.main(["--help"]) == predict.main(["--help"]) == 0
    names |= set(re.findall(r"^  (--\w+)\s", capsys.readouterr().out, re.MULTILINE))
    assert [name for name in names if not re.search(rf"[`.]{name}[` .]", page)] == []


def test_the_reference_gives_the_true_defaults():
    page = (PROJECT / "docs" / "config.md").read_text("utf-8")
    table = page[page.index("## `model`") : page.index("## `trainer`")]
    stated = dict(re.findall(r"^\| `([\w.]+)` \| `?([\w.]+)`? \|", table, re.MULTILINE))
    assert len(stated) > 10
    defaults = Settings(random_state=0)
    for key, value in stated.items():
        assert yaml.safe_load(value) == operator.attrgetter(key)(defaults), key
