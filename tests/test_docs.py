import ast
import json
import re
import runpy
import shlex
import shutil
import warnings
from pathlib import Path

import pandas as pd
import pytest

from ivdl_torch import IVDLWarning, predict, train

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL, EXAMPLE = ROOT / "docs" / "tutorial.md", ROOT / "docs" / "example"


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page) and page != TUTORIAL], ids=lambda p: p.name
)
def test_the_code_on_a_page_runs_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IVDLWarning)
        for block in code_of(page):
            exec(compile(block, page.name, "exec"), names)
    assert len(names) > 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_within_the_project_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"


@pytest.mark.slow
def test_the_tutorial_finds_the_true_effect_and_the_right_rule(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(EXAMPLE, "docs/example")
    page, names = TUTORIAL.read_text("utf-8"), {}
    assert (EXAMPLE / "course.yaml").read_text("utf-8") in page
    for command, words in re.findall(r"^python -m ivdl_torch\.(\w+) (.*)", page, re.MULTILINE):
        assert {"train": train, "predict": predict}[command].main(shlex.split(words)) == 0
    for block in code_of(TUTORIAL):
        exec(compile(block, TUTORIAL.name, "exec"), names)

    maker = runpy.run_path(str(EXAMPLE / "make_data.py"))
    simulated, people = maker["simulate"](), names["people"]
    assert people["pay_before"].to_numpy() == pytest.approx(simulated["pay_before"], abs=0.01)
    truth = simulated.query("pay_after != -99")["true_effect"].mean()
    assert f"**€{truth:,.0f}** on average" in page
    summary = json.loads(Path("runs/course/summary.json").read_text("utf-8"))
    assert summary["warnings"] == []
    for average in (summary["ate"], summary["late"]):
        assert truth - 600 < average["lower"] < truth < average["upper"] < truth + 600
    assert names["model"].ate().value == pytest.approx(summary["ate"]["value"], abs=50)

    is_treated = names["rule"].recommend(people) == "attended"
    assert (is_treated == (simulated["true_effect"] > 1500))[people["school"].notna()].all()
    school = pd.read_csv("docs/example/applicants.csv", sep=";")["school"]
    effect = pd.read_csv("applicant_effects.csv")["effect"]
    assert ((effect > 1500) == (maker["true_effect"](school) > 1500)).all()


def test_the_api_reference_has_every_public_name():
    """A name is there by itself, under any of its paths, or with its whole module."""
    shown = re.findall(r"^::: (.*)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    names = {path.rpartition(".")[2] for path in shown}
    for file in (ROOT / "ivdl_torch").rglob("*.py"):
        module = ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        public = re.search(r"^__all__ = (\[.*?\])", file.read_text("utf-8"), re.DOTALL | re.M)
        if public and module not in shown:
            assert set(ast.literal_eval(public[1])) <= names, module
