import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from ivdl_torch import IVDL, InputError, report

pytestmark = pytest.mark.filterwarnings("ignore::ivdl_torch.IVDLWarning")

QUICK = {"final": "linear", "folds": 2, "repeats": 1, "network": {"steps": 10}, "random_state": 0}
ODD = r"R&D_50% \input{x} #1 | <b>$ σ ≤ 2"


def study(compliance=0.6):
    random = np.random.default_rng(0)
    (x, noise), z = random.normal(size=(2, 1000)), random.integers(2, size=1000)
    a = random.random(1000) < 0.2 + compliance * z
    y = pd.Series(a + x + noise, name=ODD)
    return {"X": x[:, None], "y": y, "treatment": a, "instrument": z}


@pytest.fixture(scope="module")
def models():
    panel = {"absorb": pd.Series(np.arange(1000) % 20, name="site"), "groups": np.arange(1000) // 5}
    return {
        "Main": IVDL(**QUICK).fit(**study()),
        ODD: IVDL(**QUICK).fit(**study(compliance=-0.03)),
        "Panel": IVDL(**QUICK).fit(**study(), **panel),
    }


def cells(models):
    """Each titled row's cells, then those of the row under it."""
    lines = report.table(models, "markdown").split("\n\n")[0].replace(r"\|", "").splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    return {row[0]: row[1:] + under[1:] for row, under in zip(rows, [*rows[1:], []], strict=True)}


def test_the_first_stage_and_its_f_are_those_of_a_robust_regression(models):
    roles, found = study(), cells({"Main": models["Main"]})
    fit = sm.OLS(1.0 * roles["treatment"], sm.add_constant(roles["instrument"])).fit(cov_type="HC1")
    value, stderr = (float(cell.strip("()")) for cell in found["First stage"])
    assert (value, stderr) == pytest.approx((fit.params[1], fit.bse[1]), rel=0.03)
    strength = float(found["First-stage F (Kleibergen-Paap)"][0])
    assert strength == pytest.approx(fit.tvalues[1] ** 2, rel=0.05)
    assert "Clusters" not in found


def test_each_model_has_its_own_column_and_its_verdict_as_a_note(models):
    found = cells(models)
    assert float(found["Compliers (LATE)"][2]) == pytest.approx(
        models["Panel"].late().value, abs=0.005
    )
    assert found["Clusters"][:3] == ["", "", "200"]
    assert found["Effects absorbed"][:3] == ["", "", "site"]
    assert models[ODD].late().strength < 3.84  # So the set has no bound.
    assert "∞" in found["Anderson-Rubin 95% set"][1]
    assert [cell.endswith("†") for cell in found["Compliers (LATE)"][:3]] == [False, True, False]
    note = "Weak: Use only the Anderson-Rubin set, because of a weak instrument"
    assert note in report.table({"Weak": models[ODD]}, "markdown")


def test_each_outcome_and_each_arm_has_a_column():
    random = np.random.default_rng(0)
    offer, x = random.integers(3, size=900), random.normal(size=900)
    arm = pd.Series(offer * (random.random(900) < 0.7), name="plan")
    y = pd.DataFrame({"pay": arm + x, "hours": x - arm}) + random.normal(0, 0.3, (900, 2))
    model = IVDL(instrument_type="general", treatment_type="arms", **QUICK)
    found = cells({"": model.fit(x[:, None], y, treatment=arm, instrument=pd.Categorical(offer))})
    assert found["Outcome"] == ["pay", "pay", "hours", "hours", *["plan: 1", "plan: 2"] * 2]
    ates = [float(cell) for cell in found["Everyone (ATE)"][:4]]
    assert ates == pytest.approx([1, 2, -1, -2], abs=0.2)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed.")
def test_the_latex_compiles_and_names_stay_text(models, tmp_path):
    body = report.table(models) + models[ODD].summary().to_latex()
    assert r"R\&D\_50\% \textbackslash{}input\{x\} \#1" in body
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{start}\n{body}\\end{{document}}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout


def test_a_model_without_a_title_or_an_unknown_format_is_refused(models):
    with pytest.raises(InputError, match="under their titles"):
        report.table(models["Main"])
    with pytest.raises(InputError, match="choose from latex, markdown"):
        report.table(models, "html")
