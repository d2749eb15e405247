import base64
import os
import re
import shutil
import warnings
from html import unescape
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.ensemble import RandomForestRegressor

from ivdl_torch import IVDL, InputError, report
from ivdl_torch.report.answer import answer, finding, span
from ivdl_torch.report.covariates import Covariate

pytestmark = pytest.mark.filterwarnings("ignore::ivdl_torch.IVDLWarning")

PLOTS = ["effects", "covariates", "calibration", "subgroups", "scatter", "overlap", "training"]
MARKUP = "<script>alert(1)</script>"
FORMULA = r"$\frac{$ \$ 収入"


def study(n_rows=4000, compliance=0.6, slope=2.0):
    """Arguments of ``fit`` under which the effect is 1 + slope · x0."""
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.uniform(-1, 1, (n_rows, 3))).add_prefix("x")
    hidden, z = random.random(n_rows), random.integers(2, size=n_rows)
    a = hidden < 0.15 + compliance * z
    y = (1 + slope * X["x0"]) * a + X["x1"] + 0.5 - hidden + random.normal(0, 0.5, n_rows)
    return {"X": X, "y": y, "treatment": a, "instrument": z}


def page_of(model, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        report.write_report(model, folder / "report.html")
    return (folder / "report.html").read_text("utf-8")


def section(page, name):
    inner = re.search(f'<section id="{name}">(.*?)</section>', page, re.DOTALL)[1]
    return " ".join(unescape(re.sub("<.*?>", " ", inner)).split())


def pictures(page):
    """The words in each picture, by the picture's name."""
    found = re.findall(r'<figure id="(\w+)">.*?base64,(.*?)"', page, re.DOTALL)
    images = {name: ElementTree.fromstring(base64.b64decode(data)) for name, data in found}
    return {name: [at.text for at in svg.iterfind(".//{*}text")] for name, svg in images.items()}


@pytest.fixture(scope="module")
def model():
    return IVDL(final="mlp", random_state=0).fit(**study())


@pytest.fixture(scope="module")
def page(model, tmp_path_factory):
    return page_of(model, tmp_path_factory.mktemp("report"))


@pytest.fixture(scope="module")
def awkward():
    """Text, dates, gaps, clusters and weights, under names that look like markup and formulas."""
    data, random = study(), np.random.default_rng(1)
    x0, x1, x2 = (column for _, column in data["X"].items())
    X = {
        FORMULA: np.where(x0 > 0, MARKUP, "_$a$\x01b"),
        "{{ 7 * 7 }}": x1.where(x2 < 0.8),
        "town": pd.Series(random.integers(30, size=len(x0))).map("town {}".format).where(x2 > -0.9),
        "born": pd.Timestamp("1980-01-01") + pd.to_timedelta((4000 * x2).round(), unit="D"),
        "constant": 1,
        "empty": np.nan,
    }
    return IVDL(treated_value="<b>$x$", random_state=0).fit(
        pd.DataFrame(X),
        data["y"].rename(MARKUP),
        treatment=pd.Series(np.where(data["treatment"], "<b>$x$", "<i>"), name='"><img src=x>'),
        instrument=pd.Series(np.where(data["instrument"], "$^$", "$_$"), name="<!--"),
        sample_weight=random.integers(3, size=len(x0)),
        groups=np.arange(len(x0)) // 8,
    )


def test_the_page_opens_with_the_answer_then_warnings_and_assumptions(model, page):
    claim = r"raises \w+ by (\S+) on average \(95% interval (\S+) to (\S+)\)"
    stated = np.array(re.findall(claim, section(page, "answer")), float)
    averages = [[average.value, *average.interval()] for average in (model.late(), model.ate())]
    assert stated == pytest.approx(np.array(averages), rel=0.002)
    places = [page.index(f'id="{name}"') for name in ("answer", "warnings", "assumptions", *PLOTS)]
    assert places == sorted(places)
    assert "cannot be told from noise" not in page


def test_the_page_refers_to_nothing_outside_itself(page):
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="(.*?)"', page))
    assert not re.search(r"<script|url\(|@import", page)


@pytest.mark.slow
def test_a_report_repeats_exactly_and_leaves_matplotlib_as_it_was(model, page, tmp_path):
    settings = dict(dict.items(matplotlib.rcParams))
    assert page_of(model, tmp_path) == page
    assert dict(dict.items(matplotlib.rcParams)) == settings


def test_a_report_replaces_no_file_unless_asked(model, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        report.write_report(model, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text() == "mine"


@pytest.mark.parametrize("name", PLOTS)
def test_each_plot_is_a_figure_that_pyplot_does_not_hold(model, name):
    figure = getattr(report, f"plot_{name}")(model)
    assert isinstance(figure, Figure)
    assert figure.canvas.manager is None


def test_the_leading_covariate_comes_first_and_its_points_follow_the_true_effect(model):
    first = report.plot_covariates(model).axes[0]
    assert first.get_xlabel() == "x0"
    for line in first.lines[:2]:
        places, effects = line.get_data()
        assert effects == pytest.approx(1 + 2 * places, abs=0.45)


def test_the_histogram_counts_rows_by_their_weights():
    data = study(2000)
    weight = np.where(data["X"]["x0"] > 0, 9, 1)
    model = IVDL(final="linear", random_state=0).fit(**data, sample_weight=weight)
    bars = report.plot_effects(model).axes[0].patches
    mean = sum(bar.get_height() * bar.get_center()[0] for bar in bars)
    assert mean == pytest.approx(np.average(model.effect(data["X"]), weights=weight), abs=0.03)


def test_the_tree_shows_every_condition_and_every_leafs_effect(model):
    tree = model.subgroup_tree(depth=2)
    branches, _, measured = report.plot_subgroups(model, tree).axes
    conditions = {condition for path in tree.leaves["path"] for condition in path}
    assert {text.get_text() for text in branches.texts} == conditions
    assert measured.lines[0].get_xdata() == pytest.approx(tree.leaves["value"].to_numpy())


def test_names_and_labels_stay_text(awkward, tmp_path):
    page = page_of(awkward, tmp_path)
    assert not re.search("<script|<b>\\$|<i>|<img src=x|<!--", page)
    assert MARKUP in section(page, "answer")
    assert {FORMULA, "{{ 7 * 7 }}", "_$a$ b"} <= set(pictures(page)["covariates"])
    assert "instrument is $_$" in pictures(page)["overlap"]


def test_a_category_keeps_its_commonest_levels_and_each_row_its_own(awkward):
    towns = awkward.covariates_["town"].fillna("(missing)")
    covariate = Covariate.of(awkward, awkward.covariates_, "town")
    shown = np.array(covariate.levels)[covariate.places.astype(int)]
    assert covariate.levels[-2:] == ["(missing)", "(others)"]
    assert (shown == towns.where(towns.isin(covariate.levels), "(others)")).all()


@pytest.mark.slow
def test_a_constant_effect_is_said_to_be_noise(tmp_path):
    page = page_of(IVDL(random_state=0).fit(**study(slope=0)), tmp_path)
    assert "cannot be told from noise" in section(page, "answer")


@pytest.mark.slow
def test_a_weak_instrument_gives_a_robust_set_and_its_warning_in_place_of_a_claim(tmp_path):
    model = IVDL(random_state=0).fit(**study(1000, compliance=0.01))
    page = page_of(model, tmp_path)
    assert "could be any value" in section(page, "answer")
    assert 'id="rule"' not in page
    assert not re.search("raises|lowers|95% interval", section(page, "answer"))
    assert all(warning in section(page, "warnings") for warning in model.summary().warnings)
    assert "The instrument is weak" in section(page, "warnings")


@pytest.mark.parametrize(("left", "doubted"), [(0, "ate"), (-0.5, "late")])
def test_an_average_that_is_not_identified_is_not_stated_as_a_finding(left, doubted):
    data, hidden = study(8000), np.random.default_rng(1).random(8000)
    compliance = np.where(data["X"]["x0"] < -0.3, left, 0.7)
    treatment = hidden < 0.5 + compliance * (data["instrument"] - 0.5)
    model = IVDL(random_state=0).fit(**data | {"treatment": treatment, "y": treatment + hidden})
    content = model.summary().to_dict()
    assert doubted in model.summary().verdict.ruled_out
    assert {"ate": "Over everyone,", "late": "Among compliers,"}[doubted] not in str(
        [*answer(content)]
    )


@pytest.mark.parametrize(
    ("columns", "absent"), [(None, {"covariates", "subgroups", "scatter"}), (["x0"], {"scatter"})]
)
def test_plots_that_lack_covariates_are_left_out(columns, absent, tmp_path):
    data = study(500)
    model = IVDL(random_state=0).fit(**data | {"X": columns and data["X"][columns]})
    assert {"effects", "overlap"} <= pictures(page_of(model, tmp_path)).keys() <= {*PLOTS} - absent
    with pytest.raises(InputError, match="This plot needs"):
        report.plot_scatter(model)


@pytest.mark.slow
def test_twenty_rows_give_a_page_with_no_undefined_number_and_no_interval_for_a_leaf(tmp_path):
    data = study(20, compliance=0.8)
    page = page_of(IVDL(random_state=0).fit(**data | {"X": data["X"][["x0", "x1"]]}), tmp_path)
    assert not re.search(r"\b(nan|inf|None)\b", re.sub('src=".*?"', "", page))
    assert not re.search(r'class="number">\S+ to \S+<', page.partition('id="columns"')[2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "final", ["lasso", "kernel_ridge", "local_linear", RandomForestRegressor(5, max_depth=3)]
)
def test_every_last_stage_has_a_report(final, tmp_path):
    model = IVDL(final=final, random_state=0).fit(**study(400))
    assert pictures(page_of(model, tmp_path)).keys() >= {*PLOTS} - {"training"}


def test_a_loaded_model_says_why_it_has_no_report(model, tmp_path):
    model.save(tmp_path / "model")
    with pytest.raises(InputError, match="holds no rows"):
        report.write_report(IVDL.load(tmp_path / "model"), tmp_path / "report.html")
    assert not (tmp_path / "report.html").exists()


def test_sentences_keep_the_sign_and_the_open_ends():
    fall = {"value": -0.1123, "stderr": 0.12, "lower": -0.1623, "upper": -0.0623}
    assert finding(fall, "work") == "lowers work by 0.11 on average (95% interval 0.06 to 0.16)."
    assert "cannot be told from zero" in finding(fall | {"upper": 0.01}, "work")
    assert [span(None, 2), span(0, np.inf), span(None, None)] == [
        "at most 2",
        "at least 0",
        "any value",
    ]


@pytest.fixture
def browser(tmp_path):
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("chromium and chromedriver are not on the PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"]
    flags += ["disable-background-networking", "disable-component-update"]
    flags += [f"user-data-dir={tmp_path / 'profile'}"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for flag in flags:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        yield chromium


def test_a_browser_shows_every_picture_and_the_names_as_written(awkward, browser, tmp_path):
    page = page_of(awkward, tmp_path)
    browser.get((tmp_path / "report.html").as_uri())
    ask = browser.execute_script
    assert MARKUP in ask("return document.querySelector('h1').innerText")
    widths = ask("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == len(pictures(page)) >= 6
    assert min(widths) > 500
    assert ask("return document.scripts.length") == 0
    assert ask("return performance.getEntriesByType('resource').length") == 0
    assert browser.get_log("browser") == []
    for width in (1200, 420):
        browser.set_window_size(width, 900)
        assert ask("return document.documentElement.scrollWidth <= window.innerWidth")
