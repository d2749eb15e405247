"""Run the tutorial again: redraw its pictures, and print every figure that it quotes.

``python docs/pictures.py`` needs the extra ``test``, and chromium and chromedriver on the PATH.
"""

import contextlib
import io
import json
import os
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from example.make_data import simulate, true_effect
from PIL import Image
from selenium import webdriver

from ivdl_torch import predict, report, train
from ivdl_torch.report import style

EXAMPLE = Path(__file__).resolve().parent / "example"
MISTAKES = {
    "No strata": "--data.strata []",
    "No cluster": "--data.cluster []",
    "No missing_values": "--data.missing_values []",
    "certificate as a control": "--data.controls '[pay_before, certificate]'",
    "No controls": "--data.controls []",
}


def follow_tutorial() -> dict:
    """Run its commands and its code, and return the code's variables."""
    page, names = (EXAMPLE.parent / "tutorial.md").read_text("utf-8"), {}
    for command, words in re.findall(r"^python -m ivdl_torch\.(\w+) (.*)", page, re.MULTILINE):
        assert {"train": train, "predict": predict}[command].main(shlex.split(words)) == 0
    for block in re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        exec(block, names)
    return names


def save(png: io.BytesIO, name: str) -> None:
    """A palette makes the file about a third of the size."""
    picture = Image.open(png).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE, kmeans=2)
    picture.save(EXAMPLE / name, optimize=True)


def draw(figure, name: str) -> None:
    figure.savefig(png := io.BytesIO(), dpi=110)
    save(png, name)


def photograph(page: Path, name: str) -> None:
    """The report, down to the end of its table of estimates."""
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"]
    flags += ["disable-background-networking", "disable-component-update", "hide-scrollbars"]
    flags += ["window-size=940,1600", "disable-lcd-text"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for flag in flags:
        options.add_argument(f"--{flag}")
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as browser:
        browser.get(page.resolve().as_uri())
        table = browser.find_element("css selector", "#comparison table").rect
        whole = Image.open(io.BytesIO(browser.get_screenshot_as_png()))
    top = whole.crop((0, 24, whole.width, int(table["y"] + table["height"]) + 8))
    top.save(png := io.BytesIO(), "png")
    save(png, name)


def print_mistakes() -> None:
    """The ATE when one line of the config is wrong."""
    for name, flags in MISTAKES.items():
        words = f"--config docs/example/course.yaml --output runs/other --overwrite {flags}"
        with contextlib.redirect_stdout(io.StringIO()):
            assert train.main(shlex.split(words)) == 0
        summary = json.loads(Path("runs/other/summary.json").read_text("utf-8"))
        print(name, summary["ate"], *summary["warnings"], sep="\n    ")


def plot_decision(model, cost: float):
    table = model.ate_by("school")
    table = table[table.index.isin(range(8, 17))]
    years = table.index.to_numpy(float)
    figure, [axes] = style.panels(1, 3.2)
    style.error_bars(axes, years, table, "measured, with 95% interval")
    axes.plot(years, true_effect(years), "_", color=style.INK, ms=26, mew=1.5, label="the truth")
    axes.axhline(cost, color=style.BLUE, linestyle="--", label="the cost")
    axes.set(xlabel="years of school", ylabel="effect on yearly pay (€)", xticks=years)
    style.legend(figure, axes)
    return figure


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(EXAMPLE, "docs/example")
        model = follow_tutorial()["model"]
        print(Path("applicant_effects.csv").read_text("utf-8"))
        people = simulate().query("pay_after != -99")
        print("True ATE:", people["true_effect"].mean())
        photograph(Path("runs/course/report.html"), "report.png")
        draw(report.plot_covariates(model), "covariates.png")
        draw(plot_decision(model, 1500), "decision.png")
        print_mistakes()


if __name__ == "__main__":
    main()
