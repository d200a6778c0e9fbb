import base64
import re
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import sklearn_otr as otr

HOSTILE = ["<script>alert(1)</script>", '"><img src=x.png>', "{{ 7 * 7 }} $\\nosuch$ " + "w" * 70]
RULES = {
    "smoothed": otr.SmoothOTRClassifier(),
    "budget": otr.AdaptiveOTRClassifier(budget=0.2),
    "tree": otr.TreeOTRClassifier(),
}


@pytest.fixture(scope="module")
def trial():
    study = otr.datasets.make_paper_setting(1, 600, random_state=0)
    X = pd.DataFrame(study.X, columns=HOSTILE).assign(site=["<b>north", "south"] * 300)
    return X, np.where(study.A, "<i>new", "<a>old"), pd.Series(study.Y, name="<u>score")


@pytest.fixture(scope="module", params=RULES)
def report(request, trial):
    rule = RULES[request.param].set_params(control="<a>old")
    result = otr.BootstrapOTR(rule, n_bootstrap=100, n_repeats=1, random_state=17).fit(*trial)
    return otr.make_report(result, *trial, title=HOSTILE[0])


def test_the_page_in_a_browser(report, needs, tmp_path):
    needs(program := shutil.which("chromium"), "Chromium")
    report.save(file := tmp_path / "report.html")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, chromium_sandbox=False)
        page, requests = browser.new_page(viewport={"width": 400, "height": 800}, offline=True), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(file.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [file.as_uri()]
        assert page.evaluate("document.documentElement.scrollWidth") <= 400
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.locator("script, b, i, u, a").count() == 0
        text = page.locator("body").text_content()
        assert all(name in text for name in [*HOSTILE, "<i>new", "<b>north", "<u>score"])
        browser.close()


def test_the_page_holds_no_row_and_its_figures_keep_text_as_text(report, trial):
    page = report.to_html()
    figures = [base64.b64decode(each).decode() for each in re.findall(r"base64,([^\"]+)", page)]
    assert len(figures) >= 2
    assert "&lt;script&gt;" in figures[0]
    for figure in figures:
        assert "<script" not in figure
        assert figure.count("<use") + figure.count("<path") < len(trial[0]) / 2
    assert not any(f"{value:.6f}" in page for value in trial[2])
    assert "The seed was 17" in page
    assert f"sklearn_otr {otr.__version__}" in page


def test_the_methods_are_those_of_the_fit():
    study = otr.datasets.make_survival(600, random_state=0)
    data, given = (study.X, study.A, study.Y), {"event": study.event, "groups": np.arange(600) // 2}
    rule = otr.TreeOTRClassifier(1, rewards=otr.IPW(horizon=2), treatment_cost=0.1)
    result = otr.BootstrapOTR(rule, n_bootstrap=2, cv=3, n_repeats=2).fit(*data, **given)
    methods = otr.make_report(result, *data, **given).methods
    for phrase in (
        "300 clusters",
        "Kaplan-Meier",
        "depth at most 1",
        "3-fold",
        "2 draws",
        "cost of 0.1",
    ):
        assert phrase in methods
    assert not re.search("augmented|bootstrap|missing", methods)
    with pytest.raises(ValueError, match="not the study"):
        otr.make_report(result, *data, event=study.event)


def test_a_rule_is_drawn_over_the_columns_that_decide_and_crowds_are_counted():
    rng, n = np.random.default_rng(0), 6000
    X = (
        pd.DataFrame(rng.normal(size=(n, 3)))
        .add_prefix("x")
        .assign(shop=rng.choice(["a", "b", "c"], n))
    )
    A = rng.integers(2, size=n)
    tree = otr.TreeOTRClassifier().fit(
        X, A, A * np.where(X.shop == "b", 1, -1) + rng.normal(size=n)
    )
    display = otr.RuleDisplay.from_estimator(tree, X)
    assert display.names == ["shop"]
    assert display.counts.tolist() == X.shop.value_counts().sort_index().tolist()
    assert ["shop is b"] in otr.TreeDisplay.from_estimator(tree).branches
    plt.close("all")


def test_a_tiny_category_does_not_set_the_scale_of_the_modifiers(data):
    X, A, Y = data
    tiny = np.isin(np.arange(len(A)), [*np.flatnonzero(A)[:3], *np.flatnonzero(1 - A)[:3]])
    display = otr.ModifierDisplay.from_effects(
        otr.estimate_effects(np.column_stack([X, tiny]), A, Y + 9 * tiny * X[:, 0])
    )
    assert np.ptp(display.ax_.get_xlim()) < np.ptp(display.change[0, 3, 1:])
    plt.close("all")


def test_one_arm_from_the_adaptive_rule_is_an_answer_in_few_lines(nsw):
    result = otr.BootstrapOTR(otr.AdaptiveOTRClassifier(), n_bootstrap=20)
    text = str(result.fit(nsw[["age", "educ", "re75"]], nsw.treat, nsw.re78).summary())
    assert not result.warnings_
    assert len(text.splitlines()) <= 30
    assert "Mean re78" in text
    assert result.held_out_.value == result.effects_.arm_values[1]
