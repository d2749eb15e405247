import shutil
from contextlib import nullcontext

import pytest
from command_runs import (
    RUN_FILES,
    contents,
    disk_full_after,
    effects_of,
    names_in,
    refusal,
    run_train,
    summary_of,
    trained,
    write_study,
)

from ivdl_torch import IVDL
from ivdl_torch.commands import training
from ivdl_torch.commands.arguments import parse_training
from ivdl_torch.commands.run_folder import claimed_workspace
from ivdl_torch.persistence.workspace import Workspace

pytestmark = pytest.mark.usefixtures("blank_report")


@pytest.fixture
def config(tmp_path):
    return write_study(tmp_path)


@pytest.fixture
def earlier(run, config):
    """A finished run in the config's output folder."""
    return shutil.copytree(run, config.parent / "run")


@pytest.fixture
def no_training(monkeypatch):
    monkeypatch.setattr(training, "fit", lambda *_, **__: pytest.fail("Training began."))


def test_an_earlier_run_is_replaced_only_when_asked(config, earlier, capsys):
    before = contents(earlier)
    assert "--overwrite" in refusal(run_train(config), capsys)
    assert "finished run" in refusal(run_train(config, "--resume"), capsys)
    assert "no column" in refusal(run_train(config, "--overwrite", "--data.id=x"), capsys)
    assert contents(earlier) == before
    assert "person" not in effects_of(trained(config, "--overwrite"))
    assert names_in(config.parent) == {"study.csv", "study.yaml", "run"}


@pytest.mark.usefixtures("no_training")
@pytest.mark.parametrize(
    "name", ["run/notes.txt", "run/model/notes.txt", "run.unfinished/notes.txt"]
)
def test_overwriting_never_deletes_a_file_of_the_user_s(config, earlier, capsys, name):
    (notes := config.parent / name).parent.mkdir(exist_ok=True)
    notes.write_text("mine")
    assert "notes.txt" in refusal(run_train(config, "--overwrite"), capsys)
    assert notes.read_text() == "mine"


@pytest.mark.usefixtures("no_training")
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--output", "."], "would overwrite or alter the data"),
        (["--output", "study.csv"], "would overwrite or alter the data"),
        (["--data.path", "run/effects.csv"], "would overwrite or alter the data"),
        (["--output", "run/model"], "is not a run"),
        (["--output", "study.yaml"], "a file has that name"),
        (["--output", "study.yaml/run"], "Cannot write"),
        (["--output", "x" * 300], "Cannot write"),
        (["--trainer.default_root_dir", "run/logs"], "inside the output folder"),
        (["--trainer.default_root_dir", "~no-such-user/logs"], "no home folder ~no-such-user"),
    ],
)
def test_an_unusable_output_is_found_before_training(
    config, earlier, monkeypatch, capsys, options, cause
):
    monkeypatch.chdir(config.parent)
    before = contents(config.parent)
    alone = "--data.path" not in options  # That file lacks the columns too.
    assert cause in refusal(run_train(config, "--overwrite", *options), capsys, alone)
    assert contents(config.parent) == before


@pytest.mark.usefixtures("no_training")
@pytest.mark.parametrize("name", ["run", "run.unfinished"])
def test_an_output_that_is_a_loop_of_links_is_refused(config, capsys, name):
    (config.parent / name).symlink_to(name)
    assert f"{name} is a loop of symbolic links" in refusal(run_train(config), capsys)


@pytest.mark.usefixtures("no_training")
def test_two_runs_cannot_share_an_output(config, capsys):
    with claimed_workspace(parse_training(["--config", str(config)]).checked()):
        for flag in ("--overwrite", "--resume"):
            assert "Another run is at work" in refusal(run_train(config, flag), capsys)


def test_a_disk_that_fills_during_training_leaves_no_output(config, capsys):
    with disk_full_after(2000):
        status = run_train(config)
    assert "Cannot write" in refusal(status, capsys)
    assert not (config.parent / "run").exists()


def test_a_disk_that_fills_after_the_first_stage_keeps_that_stage(config, capsys, monkeypatch):
    stage, worked = Workspace.stage, []

    def filling(self, rows, name, step, training):
        with disk_full_after(500) if worked == ["nuisance"] and is_full else nullcontext():
            return stage(self, rows, name, lambda: (worked.append(name), step())[1], training)

    monkeypatch.setattr(Workspace, "stage", filling)
    is_full = True
    assert "go on with --resume" in refusal(run_train(config), capsys)
    is_full = False
    assert names_in(trained(config, "--resume")) == RUN_FILES
    assert worked == ["nuisance", "compliance", "compliance", "preliminary", "effect"]


def test_a_run_that_saves_its_rows_answers_by_group_and_can_be_replaced(config):
    model = IVDL.load(trained(config, "--save_rows=true") / "model")
    assert model.ate_by("region")["rows"].sum() == 1001
    assert "save_rows: true" in (config.parent / "run/config.yaml").read_text()
    assert IVDL.load(trained(config, "--overwrite") / "model").scores_ is None


@pytest.mark.parametrize("room", [500, 40_000])
def test_a_disk_that_fills_at_the_end_costs_neither_run(config, earlier, capsys, monkeypatch, room):
    before, write = contents(earlier), training._write_run

    def write_to_a_full_disk(*arguments):
        with disk_full_after(room):
            write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(training, "_write_run", write_to_a_full_disk)
        assert "go on with --resume" in refusal(run_train(config, "--overwrite"), capsys)
    assert contents(earlier) == before
    assert names_in(trained(config, "--overwrite", "--resume")) == RUN_FILES
    assert summary_of(earlier)["n_rows"] == 1001
    assert names_in(config.parent) == {"study.csv", "study.yaml", "run"}
