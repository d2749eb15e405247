"""Everything that a program may rely on, one fact to a line."""

import contextlib
import inspect
import io
import json
import re
from importlib import import_module

import pandas as pd
import yaml

import ivdl_torch
from ivdl_torch import predict, train
from ivdl_torch.datasets import simulate

MODULES = """
    data.files datasets errors estimator functional inference learners metrics nn predict ranking
    report settings train
"""
FITTED = "scores_ history_ schema_ network_ totals_ summary_ covariates_ reading_"
QUESTIONS = "ate late calibration ranking importance projection policy subgroup_tree policy_tree"


def arguments(name, function):
    """Each argument's kind, place and default, and how many a call must give."""
    parameters = inspect.signature(function).parameters.values()
    for place, each in enumerate(parameters):
        where = "by name" if each.kind is each.KEYWORD_ONLY else f"at {place}"
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"{name}({each.name}{default}) {where}"
    yield f"{name} needs {sum(each.default is each.empty for each in parameters)}"


def names():
    for path in ["ivdl_torch", *(f"ivdl_torch.{name}" for name in MODULES.split())]:
        module = import_module(path)
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{path}.{name}"
            if not (inspect.isclass(value) and issubclass(value, Exception)):
                yield from arguments(name, value)
            if inspect.isclass(value):
                yield from members(name, value)


def members(name, kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("ivdl_torch")]
    for member in {member for base in own for member in vars(base) if member[0] != "_"}:
        yield f"{name}.{member}"
        if inspect.isroutine(value := getattr(kind, member)):
            yield from arguments(f"{name}.{member}", value)


def printed(command, *words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        command.main(list(map(str, words)))
    return text.getvalue()


def fields(name, value):
    """The paths to the keys, columns and public attributes of a result."""
    yield name
    if isinstance(value, pd.DataFrame):
        yield from (f"{name}[{column}]" for column in value)
    elif isinstance(value, list) and value:
        yield from fields(f"{name}[0]", value[0])
    elif isinstance(value, dict):
        for key, entry in value.items():
            yield from fields(f"{name}[{key}]", entry)
    elif type(value).__module__.startswith("ivdl_torch"):
        for member in (member for member in dir(value) if member[0] != "_"):
            yield from fields(f"{name}.{member}", getattr(value, member))


def commands(folder):
    for command in (train, predict):
        flags = re.findall(r"^  (?:-\w, )?(--[\w.]+)", printed(command, "--help"), re.MULTILINE)
        yield from (f"{command.__name__} {flag}" for flag in flags)
    data, table, run = simulate("setting_1", 400, random_state=0), folder / "a.csv", folder / "run"
    frame = pd.DataFrame(data.X[:, :2], columns=["a", "b"])
    frame.assign(y=data.y, t=data.treatment, z=data.instrument).to_csv(table, index_label="key")
    roles = {"outcome": "y", "treatment": "t", "instrument": "z", "covariates": ["a", "b"]}
    (folder / "a.yaml").write_text(json.dumps({"data": {"path": "a.csv", "id": "key", **roles}}))
    printed(train, "--config", folder / "a.yaml", "--output", run)
    printed(predict, "--model", run / "model", "--data", table, "--output", folder / "new.csv")
    yield from (f"run/{path.relative_to(run).as_posix()}" for path in run.rglob("*"))
    yield from fields("config", yaml.safe_load((run / "config.yaml").read_text("utf-8")))
    yield from fields("summary", json.loads((run / "summary.json").read_text("utf-8")))
    yield from fields("effects", pd.read_csv(run / "effects.csv"))
    yield from fields("predictions", pd.read_csv(folder / "new.csv"))


def results():
    data = simulate("setting_1", 400, random_state=0)
    roles = {"treatment": data.treatment, "instrument": data.instrument}
    model = ivdl_torch.IVDL(final="linear", random_state=0).fit(data.X, data.y, **roles)
    yield from (f"model.{name}" for name in FITTED.split() if hasattr(model, name))
    yield from fields("scores_", model.scores_)
    yield from fields("history_", model.history_)
    yield from fields("simulate()", data)
    for question in QUESTIONS.split():
        yield from fields(f"{question}()", getattr(model, question)())
    for question in ("ate_by", "late_by"):
        yield from fields(f"{question}()", getattr(model, question)("x0", bins=2))
    yield from fields("rank_models()", ivdl_torch.rank_models({"": 0}, data.X, data.y, **roles))


def surface(folder):
    return {*names(), *commands(folder), *results()}
