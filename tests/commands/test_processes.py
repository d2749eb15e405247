"""DDP for real: two CPU processes that talk over the loopback."""

import socket

import numpy as np
import pandas as pd
import pytest
from command_runs import (
    ARMS,
    QUICK,
    classes,
    effects_of,
    finished,
    names_in,
    people,
    refusal,
    run_train,
    start_python,
    summary_of,
    trained,
    write_study,
)
from stage_spy import seen_by, spy_on

from benchmarks.designs import observe
from ivdl_torch import IVDL
from ivdl_torch.rows.devices import trainer_options

MODEL = {"folds": 3, "network": {"steps": 30}}
DDP = {"accelerator": "cpu", "strategy": "ddp"}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def one_node(*command):
    return [start_python(*command, "--trainer.devices", 2)]


def two_nodes(*command):
    meeting = ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={free_port()}"]
    torchrun = ["-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1", *meeting]
    return [
        start_python(*torchrun, f"--node-rank={node}", *command, "--trainer.num_nodes", 2)
        for node in range(2)
    ]


def outcome_of(processes):
    statuses, outs, errs = zip(*map(finished, processes), strict=True)
    return set(statuses), "".join(outs), "".join(errs)


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return trained(write_study(tmp_path_factory.mktemp("alone"), model=MODEL, id="person"))


@pytest.mark.slow
@pytest.mark.parametrize(("launch", "stream"), [(one_node, False), (two_nodes, True)])
def test_two_processes_share_the_rows_and_agree_with_one(tmp_path, alone, launch, stream):
    trainer = DDP | {"callbacks": spy_on(notes := tmp_path / "notes"), "timeout": 777}
    config = write_study(tmp_path, model=MODEL, trainer=trainer, id="person", stream=stream)
    statuses, out, err = outcome_of(launch("-m", "stage_spy", notes, "--config", config))
    assert (statuses, out.count("Saved in")) == ({0}, 1), err
    assert names_in(tmp_path) == {"study.csv", "study.yaml", "notes", "run"}

    first, second = (dict(seen_by(notes, rank)) for rank in range(2))
    assert list(first) == list(second) == ["nuisance", "effect"]
    for stage in first:
        assert set(first[stage]).isdisjoint(second[stage])
        assert len(first[stage]) + len(second[stage]) == 1001

    assert (notes / "timeout").read_text() == "777"
    assert (notes / "received").read_text() == "0 1001\n"
    scores = pd.read_parquet(notes / "scores.parquet")
    np.testing.assert_allclose(scores["outcome"], people()["wage"], atol=1e-5)
    assert scores.notna().all(axis=None)

    effects, late = effects_of(tmp_path / "run"), summary_of(alone)["late"]
    assert effects["person"].tolist() == people()["person"].tolist()
    assert summary_of(tmp_path / "run")["late"] == pytest.approx(late, abs=late["stderr"] / 2)
    gap = effects["effect"] - effects_of(alone)["effect"]
    assert np.sqrt(np.mean(gap**2)) < late["stderr"]


@pytest.mark.slow
def test_processes_that_read_shares_of_parquet_give_what_they_do_from_a_whole_file(tmp_path):
    frame = people().sort_values("offer").assign(family=np.arange(1001) % 300)
    frame.loc[::9, "wage"], runs = np.nan, []
    data = {"stream": True, "cluster": "family", "drop_missing": True}
    data["keep_rows"] = {"region": ["NA", "DE"]}
    for name in ("study.parquet", "study.csv"):
        config = write_study(folder := tmp_path / name, frame, name, trainer=DDP, **data)
        statuses, _, err = outcome_of(one_node("-m", "stage_spy", folder, "--config", config))
        assert statuses == {0}, err
        runs.append(folder / "run")
    shared, whole = runs
    assert not list(whole.parent.glob("read-*"))
    # To check, to encode and to predict.
    assert (shared.parent / "read-1").read_text().split() == ["250", "250", "1"] * 3
    pd.testing.assert_frame_equal(effects_of(shared), effects_of(whole), atol=1e-5)
    assert summary_of(shared)["late"] == pytest.approx(summary_of(whole)["late"], abs=1e-5)
    for key in ("warnings", "n_rows", "n_dropped", "n_left_out"):
        assert summary_of(shared)[key] == summary_of(whole)[key]


def agreeing_summaries(one, several):
    """Train a config alone and one in several processes, whose estimates must agree."""
    status, _, err = finished(start_python("-m", "ivdl_torch.train", "--config", several))
    assert status == 0, err
    alone, shared = summary_of(trained(one)), summary_of(several.parent / "run")
    ours, theirs = (each["comparison"]["2sls"]["lower"] for each in (shared, alone))
    assert ours == pytest.approx(theirs, rel=1e-4)
    assert shared["late"] == pytest.approx(alone["late"], abs=alone["late"]["stderr"] / 2)
    return alone, shared


@pytest.mark.slow
def test_two_processes_share_a_panel_whose_periods_are_in_different_shares(tmp_path):
    frame = people(3000).assign(week=np.arange(3000) // 300, firm=np.arange(3000) % 300)
    frame["wage"] += frame["week"] + np.sin(frame["firm"])
    roles = {"absorb": ["firm", "week"], "covariates": ["age"], "stream": True}
    one, two = (
        write_study(tmp_path / name, frame, "study.parquet", QUICK, trainer, **roles)
        for name, trainer in {"one": None, "two": DDP}.items()
    )
    alone, shared = agreeing_summaries(one, two)
    assert shared["fixed_effects"]["sets"] == alone["fixed_effects"]["sets"]


@pytest.mark.slow
def test_three_processes_share_a_counted_table_that_is_sorted_across_a_cutoff(tmp_path):
    frame = people(3000).sort_values("skill").assign(count=1 + np.arange(3000) % 3)
    frame["trained"] = (frame["skill"] >= 0.5) | (frame["offer"] & frame["trained"] > 0)
    roles = {"instrument": None, "running": "skill", "cutoff": 0.5, "covariates": ["age"]}
    roles |= {"frequency_weight": "count", "stream": True, "id": "person"}
    model = QUICK | {"bandwidth": 0.4}
    one, three = (
        write_study(tmp_path / name, frame, "study.parquet", model, trainer, **roles)
        for name, trainer in {"one": None, "three": DDP | {"devices": 3}}.items()
    )
    _, shared = agreeing_summaries(one, three)
    assert shared["cutoff"]["rows_given"] == frame["count"].sum()
    assert effects_of(three.parent / "run")["person"].tolist() == frame["person"].tolist()


@pytest.mark.slow
def test_two_processes_that_stream_a_tangled_study_grow_together(tmp_path):
    random = np.random.default_rng(0)
    (age, skill), site = random.uniform(-1, 1, (2, 12_000)), random.integers(200, size=12_000)
    shape = 3 * np.sin(5 * age) * np.sin(5 * skill) + random.normal(size=200)[site]
    frame = pd.DataFrame({"age": age, "skill": skill, "region": np.char.add("r", site.astype(str))})
    data = observe(random, frame, lean=shape, baseline=shape, effect=1 + age, compliance=0.8)
    frame = frame.assign(offer=data.instrument, trained=data.treatment, wage=data.y)
    config = write_study(tmp_path, frame, "study.parquet", {"folds": 3}, DDP, stream=True)
    statuses, _, err = outcome_of(one_node("-m", "ivdl_torch.train", "--config", config))
    assert statuses == {0}, err
    summary = summary_of(tmp_path / "run")
    assert "nuisance, grown 1" in IVDL.load(tmp_path / "run" / "model").history_
    assert summary["late"]["value"] == pytest.approx(data.late, abs=3 * summary["late"]["stderr"])
    assert summary["diagnostics"]["leftover_confounding"]["rows"] == 12_000
    assert np.mean((effects_of(tmp_path / "run")["effect"] - data.effect) ** 2) < 0.05


@pytest.mark.slow
def test_two_processes_learn_an_index_and_arms_within_strata(tmp_path):
    model = MODEL | ARMS | {"final": "linear"}
    config = write_study(
        tmp_path,
        classes().sort_values("trained").assign(person=np.arange(1500) % 750),
        "study.parquet",
        model=model,
        trainer=DDP,
        strata="school",
        covariates=[],
        stream=True,
        controls="skill",
        id="person",
    )
    statuses, _, err = outcome_of(one_node("-m", "ivdl_torch.train", "--config", config))
    assert statuses == {0}, err
    averages = [each["value"] for each in summary_of(tmp_path / "run")["ate"].values()]
    assert averages == pytest.approx([-1, 2], abs=0.2)
    effects = effects_of(tmp_path / "run")
    np.testing.assert_allclose(effects.filter(regex="^effect"), [[-1, 2]] * 1500, atol=0.2)
    # Each id is once in each process's share.
    assert any("'person' repeats" in each for each in summary_of(tmp_path / "run")["warnings"])


@pytest.mark.slow
def test_a_mistake_in_one_process_s_share_is_reported_once_and_for_the_whole(tmp_path):
    frame = people()
    frame.loc[1000, "wage"] = np.nan
    config = write_study(tmp_path, frame, "study.parquet", trainer=DDP, stream=True)
    statuses, out, err = outcome_of(one_node("-m", "ivdl_torch.train", "--config", config))
    assert (statuses, out) == ({2}, "")
    assert err.startswith("error: In data rows 1 to 1,001: The outcome 'wage' is missing")
    assert err.count("\n") == 1
    assert names_in(tmp_path) == {"study.parquet", "study.yaml"}


def test_a_time_out_must_be_whole_seconds(tmp_path, capsys):
    config = write_study(tmp_path, trainer={"timeout": "soon"})
    assert "trainer.timeout" in refusal(run_train(config), capsys)


def test_torchrun_s_processes_must_match_the_config(tmp_path, monkeypatch, capsys):
    place = {"WORLD_SIZE": "4", "RANK": "0", "LOCAL_RANK": "0", "MASTER_ADDR": "127.0.0.1"}
    for name, value in (place | {"TORCHELASTIC_RUN_ID": "study"}).items():
        monkeypatch.setenv(name, value)
    config = write_study(tmp_path, trainer=DDP | {"devices": 2})
    assert "does not match the world size (4)" in refusal(run_train(config), capsys)


@pytest.mark.parametrize("tasks", [1, 2])
def test_slurm_starts_the_processes_only_if_it_has_a_task_for_each(monkeypatch, tasks):
    monkeypatch.setenv("SLURM_NTASKS", str(tasks))
    monkeypatch.setenv("SLURM_NTASKS_PER_NODE", str(tasks))
    [cluster] = trainer_options(DDP | {"devices": 2})["plugins"]
    assert cluster.creates_processes_externally == (tasks == 2)
    assert not getattr(cluster, "auto_requeue", False)


@pytest.mark.slow
def test_no_process_is_left_waiting_when_the_first_alone_fails(tmp_path):
    config = write_study(tmp_path, trainer=DDP | {"callbacks": {"class_path": "stuck.Stuck"}})
    statuses, out, err = outcome_of(one_node("-m", "ivdl_torch.train", "--config", config))
    assert statuses == {1}
    assert "The first process failed." in err
    assert "left waiting" not in out
