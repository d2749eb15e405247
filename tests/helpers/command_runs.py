"""A small study on disk, and ways to run the commands on it."""

import json
import os
import resource
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from ivdl_torch import predict, train

PROJECT = Path(__file__).parents[2]
ROLES = {"outcome": "wage", "treatment": "trained", "instrument": "offer"}
QUICK = {"final": "linear", "folds": 2, "network": {"steps": 10}}
RUN_FILES = {"model", "config.yaml", "effects.csv", "summary.json", "report.html"}
RUN_FILES |= {"comparison.md", "comparison.tex"}


def people(n_rows=1001, seed=0):
    """The effect is 1 + age, and a hidden cause drives both the treatment and the wage."""
    generator = np.random.default_rng(seed)
    age, skill = generator.uniform(-1, 1, (2, n_rows))
    hidden, offer = generator.uniform(size=n_rows), generator.integers(2, size=n_rows)
    trained = (hidden < 0.15 + 0.7 * offer).astype(int)
    noise = 0.3 * generator.normal(size=n_rows)
    return pd.DataFrame(
        {
            "person": [f"{number:05}" for number in generator.permutation(n_rows)],
            "age": age,
            "skill": skill,
            "region": generator.choice(["NA", "DE", "FR"], n_rows),
            "offer": offer,
            "trained": trained,
            "wage": (1 + age) * trained + skill + (0.5 - hidden) + noise,
        }
    )


def write_study(folder, frame=None, name="study.csv", model=QUICK, trainer=None, **data):
    """Write a table and its config into ``folder``. The run will be ``folder / "run"``."""
    frame = people() if frame is None else frame
    folder.mkdir(exist_ok=True)
    (frame.to_parquet if name.endswith(".parquet") else frame.to_csv)(folder / name, index=False)
    section = {"path": name, **ROLES, "covariates": ["age", "skill", "region"], **data}
    values = {"data": section, "model": model, "trainer": trainer, "output": str(folder / "run")}
    (folder / "study.yaml").write_text(yaml.safe_dump(values))
    return folder / "study.yaml"


def run_train(config, *options):
    return train.main(["--config", str(config), *map(str, options)])


def run_predict(run, data, output, *options):
    words = ["--model", run / "model", "--data", data, "--output", output, *options]
    return predict.main(list(map(str, words)))


def trained(config, *options):
    """The folder of a run that must succeed."""
    assert run_train(config, *options) == 0
    return config.parent / "run"


def refusal(status, capsys, alone=True):
    """The first message of a command that was refused. If it is ``alone``, there is no other."""
    message = capsys.readouterr().err
    assert status == 2
    assert message.startswith("error: ")
    assert (message.count("\n") == 1) == alone
    return message.splitlines(keepends=True)[0]


def summary_of(run):
    return json.loads((run / "summary.json").read_text("utf-8"))


def effects_of(run):
    if (run / "effects.parquet").exists():
        return pd.read_parquet(run / "effects.parquet")
    return read_effects(run / "effects.csv")


def read_effects(path):
    return pd.read_csv(path, dtype={"person": str}, keep_default_na=False)


def names_in(folder):
    return {entry.name for entry in folder.iterdir()}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def start_python(*words, cwd=None, **variables):
    """Python in a process group of its own, on one thread, with DDP kept to the loopback."""
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    own = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback, "MASTER_ADDR": "127.0.0.1"}
    own["PYTHONPATH"] = os.pathsep.join(map(str, [Path(__file__).parent, PROJECT]))
    return subprocess.Popen(
        [sys.executable, *map(str, words)],
        cwd=cwd,
        env=os.environ | own | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finished(process):
    """Status, output and messages. A process that hangs is stopped with all that it started."""
    try:
        out, err = process.communicate(timeout=900)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, 15)
        raise
    return process.returncode, out, err


@contextmanager
def disk_full_after(n_bytes):
    """The system itself refuses to let a file grow past this size."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


ARMS = {"instrument_type": "general", "treatment_type": "arms", "reference_arm": "usual"}


def classes(n_rows=1500):
    """As `people`, with three arms whose effects are 2 + age and −1, offered within schools."""
    frame, generator = people(n_rows), np.random.default_rng(1)
    hidden, offer = generator.uniform(size=n_rows), generator.choice(["a", "b", "c"], n_rows)
    arm = np.where(
        hidden < 0.8, pd.Series(offer).map({"a": "usual", "b": "small", "c": "=aide"}), "usual"
    )
    gain = (2 + frame["age"]) * (arm == "small") - (arm == "=aide")
    school, noise = generator.integers(8, size=n_rows), 0.3 * generator.normal(size=n_rows)
    wage = gain + frame["skill"] + school + hidden + noise
    return frame.assign(offer=offer, trained=arm, wage=wage, school=school)
