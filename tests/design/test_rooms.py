"""The kinds of instrument and treatment are the design's business alone."""

import ast
from pathlib import Path

import pytest
import torch
from fits import study

import ivdl_torch
from ivdl_torch import IVDL
from ivdl_torch.runner import Runner

PACKAGE = Path(ivdl_torch.__file__).parent
# A room, a file or a function.
READING_INPUT = (
    *("files/", "study/", "commands/", "settings.py"),
    *("estimator/candidates.py:rank_models", "estimator/encoders.py:fit_arrays"),
)
WORDING_OUTPUT = (
    *(
        "report/",
        "inference/text.py",
        "inference/phrases.py",
        "inference/check_lines.py",
        "checks/comparability.py",
        "inference/comparison.py:printed_context",
    ),
    *("checks/warnings.py", "checks/review.py:design", "inference/groups.py:warnings_about"),
    *("persistence/fitted.py:place", "persistence/onnx_file.py", "estimator/model.py:arms_"),
)
TYPES = {"instrument_type", "treatment_type"}
OF_SCHEMA = {"instruments", "dose", "arms", "n_effects", "cutoff"}
CLASSES = {"Binary", "Learnt", "Dose", "Arms", "TwoArms", "Cutoff"}
CLASSES |= {"BinaryWithin", "NumberWithin", "Curve"}
# Columns that only one kind has.
COLUMNS = {"instruments", "tilt", "arm", "recentred", "mutuality", "surprise", "second_moment"}
COLUMNS |= {"distance", "jump_weight"}


def name_of(node):
    return getattr(node, "attr", None) or getattr(node, "id", None) or getattr(node, "value", None)


def tells_the_kind(node):
    name, owner = name_of(node), getattr(node, "value", None)
    if isinstance(node, ast.Compare):
        return name_of(node.left) in COLUMNS and isinstance(node.ops[0], ast.In | ast.NotIn)
    if isinstance(node, ast.Attribute) and name in ("dtype", "is_floating_point"):
        return isinstance(owner, ast.Subscript) and name_of(owner.slice) == "treatment"
    if isinstance(node, ast.Attribute) and name in OF_SCHEMA:
        return name_of(owner) in ("schema", "schema_")
    return isinstance(name, str) and name in TYPES | CLASSES


def conditions(node):
    if isinstance(node, ast.If | ast.IfExp | ast.While):
        return [node.test]
    if isinstance(node, ast.Match):
        return [node.subject]
    if isinstance(node, ast.comprehension):
        return node.ifs
    if isinstance(node, ast.Call) and name_of(node.func) in ("bool", "isinstance"):
        return node.args
    return [node] if isinstance(node, ast.BoolOp | ast.Compare | ast.UnaryOp) else []


def branching_functions(source):
    functions = (each for each in ast.walk(ast.parse(source)) if isinstance(each, ast.FunctionDef))
    for function in functions:
        tests = (test for node in ast.walk(function) for test in conditions(node))
        if any(tells_the_kind(node) for test in tests for node in ast.walk(test)):
            yield function.name


def test_no_room_outside_the_design_branches_on_the_kind_of_instrument_or_treatment():
    found = [
        f"{path.relative_to(PACKAGE).as_posix()}:{function}"
        for path in PACKAGE.rglob("*.py")
        for function in branching_functions(path.read_text("utf-8"))
    ]
    allowed = ("design/", *READING_INPUT, *WORDING_OUTPUT)
    assert [place for place in found if not place.startswith(allowed)] == []
    assert [each for each in allowed[2:] if not any(p.startswith(each) for p in found)] == []


@pytest.mark.parametrize(
    "line",
    [
        "return 1 if schema.dose else 0.25",
        "is_general = bool(fitted.schema.instruments)",
        "return settings.treatment_type == 'arms'",
        "return content['instrument_type'] != 'binary'",
        "return isinstance(design.instrument, instrument.Learnt)",
        "return 'tilt' not in rows.first",
        "return block['treatment'].dtype == torch.bool",
    ],
)
def test_the_check_finds_each_way_of_asking(line):
    assert list(branching_functions(f"def stage():\n    {line}")) == ["stage"]


@pytest.mark.filterwarnings("ignore::ivdl_torch.IVDLWarning")
def test_every_stage_leaves_the_rows_that_it_was_given_as_they_were(monkeypatch):
    run, names = Runner.run, []

    def watched(self, name, stage, rows, design):
        before = {key: column.clone() for key, column in rows.blocks[0].items()}
        result = run(self, name, stage, rows, design)
        assert rows.blocks[0].keys() == before.keys(), name
        assert all(torch.equal(rows.blocks[0][key], each) for key, each in before.items()), name
        names.append(name)
        return result

    monkeypatch.setattr(Runner, "run", watched)
    data, _ = study(600)
    offer = data["instrument"] * (1 + (data["X"]["x2"].rank() % 2).astype(int))
    data |= {"instrument": offer.astype(str), "treatment": (offer * data["treatment"]).to_numpy()}
    settings = {"final": "linear", "network": {"steps": 4}, "folds": 2, "repeats": 1}
    model = IVDL(instrument_type="general", treatment_type="arms", random_state=0, **settings)
    model.fit(**data, strata=data["X"]["x1"].to_numpy() > 0)
    assert names == ["index", "arms", *["nuisance", "compliance", "preliminary", "effect"] * 2]
