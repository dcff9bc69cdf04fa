"""Reports as Chromium shows them."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import torchdase as td
from tests.support import close
from torchdase.kriging.correlations import FAMILIES

SPACE = {
    "speed": (0.5, 2),
    "rate": td.Real(0.01, 10, log=True),
    "n": td.Integer(1, 9),
    "rule": td.Categorical(["fifo", "spt", "edd"]),
}
X = td.designs.latin_hypercube(SPACE, 40).to_frame()


def simulate(x):
    wave = np.sin(3 * x["speed"]) + np.log(x["rate"]) ** 2 / 20
    return {"cost": 5 + wave + x["n"] / 9 + (x["rule"] == "spt"), "wait": 1 + x["speed"] / x["n"]}


Y = pd.DataFrame(simulate(X))
RUNS = X.loc[X.index.repeat(6)]
NOISY = Y["cost"].repeat(6) * (1 + 0.03 * np.random.default_rng(0).normal(size=len(RUNS)))


def slide(page, name, share):
    slider = page.get_by_role("slider", name=name, exact=True)
    slider.fill(str(round(share * int(slider.get_attribute("max")))))
    page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")


def shown(page):
    """The setting, and each output's mean with its interval."""
    values = page.eval_on_selector_all(".card label > *", "all => all.map((own) => own.value)")
    x = dict(zip(SPACE, map(float, values), strict=True))
    numbers = "all => all.map(({ dataset: own }) => [own.mean, own.lower, own.upper].map(Number))"
    x["rule"] = SPACE["rule"].levels[int(x["rule"])]
    return x, np.array(page.eval_on_selector_all("output", numbers))


MODELS = {
    "two outputs": lambda: td.Kriging(X, Y, space=SPACE),
    "fidelities": lambda: td.MultiFidelityKriging(
        [X, X[:14]],
        [Y["cost"], (2 * Y["cost"] + np.sin(X["speed"] * X["n"] / 3) / 4)[:14]],
        space=SPACE,
    ),
    "a trend": lambda: td.Kriging(X, Y["cost"], trend="linear", space=SPACE),
    "noise": lambda: td.StochasticKriging(RUNS, NOISY, space=SPACE),
    "links": lambda: td.Kriging(
        X,
        pd.DataFrame({"log": np.exp(Y["cost"] / Y["cost"].std()), "logit": expit(Y["wait"])}),
        link={"log": "log", "logit": "logit"},
        space=SPACE,
    ),
    "a polynomial": lambda: td.Polynomial(RUNS, NOISY, 2, space=SPACE),
    "logarithms": lambda: td.Polynomial(X, Y, transform="log", space=SPACE),
    "inducing points": lambda: td.Kriging(
        X, Y["cost"], inducing_points=25, nugget="fit", space=SPACE
    ),
    **{
        name: lambda name=name: td.Kriging(X, Y["cost"], correlation=name, space=SPACE)
        for name in FAMILIES
    },
}


@pytest.mark.filterwarnings("ignore::torchdase.errors.FitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_sliders_give_what_predict_gives(opened, name):
    model, rng, ratios = MODELS[name]().fit(), np.random.default_rng(0), []
    page = opened(model)
    for moved in [*SPACE, *([] if name in FAMILIES else [*SPACE] * 2)]:
        slide(page, moved, rng.random())
        if moved == "rule":
            x, numbers = shown(page)
            found = model.predict(x)
            mean, lower, upper = (own.numpy().ravel() for own in (found.mean, *found.interval(0.9)))
            close(numbers[:, 0], mean, rtol=1e-6)
            close(float(page.inner_text("output")), mean[0], rtol=1e-3)
            ratios += [*(numbers[:, 2] - numbers[:, 1]) / (upper - lower)]
    close(ratios, np.ones(len(ratios)), atol=0.25)


def test_all_curves_follow_a_slider_and_the_button_leads_back(opened):
    best = td.minimize(simulate, SPACE, 25, constraints={"wait": (None, 1.5)})
    page = opened(best)

    def curves():
        return [own.get_attribute("points") for own in page.locator(".curve").all()]

    first, start = curves(), shown(page)[1]
    close(start[:, 0], best.model.predict(best.x).mean[0], rtol=1e-9)
    assert (len(first), page.locator(".band").count(), page.locator(".limit").count()) == (6, 6, 4)
    slide(page, "n", 0)
    slide(page, "speed", 1)
    assert all(old != new for old, new in zip(first, curves(), strict=True))
    assert "beyond its limit" in page.inner_text(".readout")
    page.get_by_text("Back to the answer").click()
    assert curves() == first
    close(shown(page)[1], start)


def test_a_model_that_a_page_cannot_run_has_its_exact_curves(opened):
    model = td.Polynomial(X, Y["cost"], transform="rank", space=SPACE).fit()
    page = opened(model)
    assert page.locator(".curve").count() == 3
    assert page.get_by_role("slider").first.is_disabled()
    close(shown(page)[1][0, 0], model.predict(shown(page)[0]).mean[0], rtol=0.01)


def test_users_text_stays_text(opened):
    texts = [
        "</script><script>alert(1)</script>",
        "<img src=x onerror=alert(2)>",
        "__proto__",
        "<!--$x$\u2028",
    ]
    space = {texts[0]: (0, 1), texts[2]: td.Categorical(texts[1:])}

    def odd(x):
        if x[texts[0]] > 0.9:
            raise ValueError(texts[1])
        return {texts[1]: (x[texts[0]] - 0.3) ** 2 + len(x[texts[2]])}

    page = opened(td.minimize(odd, space, 16), title=texts[0], units={texts[1]: texts[0]})
    assert page.title() == texts[0]
    assert page.locator("option").all_text_contents() == texts[1:]
    assert page.inner_text(".readout").startswith(texts[1])
    assert texts[0] in page.locator(".runs th").all_text_contents()
    assert page.locator("script").count() == 3
    assert page.locator("img:not([src^='data:'])").count() == 0


def test_ten_thousand_runs_stay_small_and_sort(opened):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((10_000, 12)), columns=[f"input {i}" for i in range(12)])
    y = table @ np.arange(12.0) + rng.normal(size=len(table))
    page = opened(td.Polynomial(table, y).fit())
    assert opened.path.stat().st_size < 5e6
    assert "20 of 10,000 runs" in page.inner_text(".runs")
    for extreme in (y.min(), y.max()):
        page.locator(".runs th button").last.click()
        close(
            float(page.locator(".runs tbody tr").first.locator("td").last.inner_text()),
            extreme,
            1e-4,
        )
    page.get_by_text("Show more").click()
    assert page.locator(".runs tbody tr").count() == 100


def test_it_fits_a_phone_and_prints_without_its_controls(opened):
    long = "the share of the customers who would rather wait than come back another day"
    space = {long: (0, 1), "e": td.Uncertain(norm()), "rule": td.Categorical([long, long[::-1]])}
    runs = td.designs.latin_hypercube(space, 30).to_frame()
    y = (runs[long] - 0.5) ** 2 + runs[long] * runs["e"] + (runs["rule"] == long)
    page = opened(td.DualResponse(runs, y, space=space).fit().solve(td.robust.MinMean(0.3)), 360)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert not page.get_by_text("leave-one-out R²").first.is_visible()
    page.emulate_media(media="print")
    assert page.locator(".card svg").first.is_visible()
    assert page.locator("input[type=range]:visible, .bar button:visible").count() == 0
