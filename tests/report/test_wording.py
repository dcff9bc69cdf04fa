"""What a report says, and what its map shows."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import torchdase as td
from torchdase.plots.maps import Dimension, draw_map
from torchdase.report import page as pages
from torchdase.report import words
from torchdase.report.profiler import Profile


def text_of(item, path, **options):
    td.write_report(item, path / "r.html", **options)
    body = (path / "r.html").read_text("utf-8").partition("<body>")[2]
    return html.unescape(
        " ".join(re.sub(r"<script.*?</script>|<.*?>", " ", body, flags=re.S).split())
    )


def test_it_opens_with_the_question_the_answer_and_the_gain(tmp_path):
    def simulate(x):
        return {"cost": 100 + (x["heat"] - 170) ** 2, "wait": 200 - x["heat"]}

    options = {"constraints": {"wait": (None, 25)}, "start": {"heat": 180}}
    best = td.minimize(simulate, {"heat": (150, 200)}, 14, **options)
    text = text_of(best, tmp_path, title="Oven", units={"cost": "€", "heat": "°C", "wait": "s"})
    assert text.startswith(
        "Oven Which setting gives the lowest cost? wait must be at most 25 s. The best setting "
        "found is heat = 175 °C. There, cost is 125 €. That improves cost by 75 € (3"
    )
    assert "heat [°C] 150 to 200 180 175" in text


def test_a_poor_model_qualifies_the_headline(tmp_path):
    rng = np.random.default_rng(0)
    model = td.Polynomial(rng.random((30, 3)), rng.normal(size=30)).fit()
    text = text_of(model, tmp_path)
    assert "do not show what drives y" in text[:150]
    assert "depends most" not in text
    rough = td.minimize(lambda x: np.sin(1e5 * x.sum()), [(0, 1)] * 3, 16)
    assert "Tentative: the best setting found" in text_of(rough, tmp_path)[:100]


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (words.number(12345.678), "12,350"),
        (words.number(1000000.123, 0.5), "1,000,000.123"),
        (words.number(1.23456e-7), "1.235e-7"),
        (words.rounded(12.3456, 10.1, 14.9), ("12.3", "10.1", "14.9")),
        (words.rounded(5432.1, 4000, 7000), ("5,400", "4,000", "7,000")),
        (words.percent(0.00012), "0.012%"),
        (words.percent(1.0), "over 99.9%"),
    ],
)
def test_digits_are_sensible(written, expected):
    assert written == expected


@given(st.floats(-1e300, 1e300, allow_subnormal=False))
def test_a_written_number_is_right_to_its_fourth_digit(value):
    assert float(words.number(value).replace(",", "")) == pytest.approx(value, rel=5.1e-4, abs=0)


def test_a_map_never_interpolates_between_categories():
    asked, axes = [], Figure().subplots()

    def assess(X):
        asked.append(X)
        return X[:, 0] + 10 * X[:, 1], X[:, 0] < 0.5

    numeric = Dimension(0, "a", np.linspace(0, 1, 9), False, ())
    levels = Dimension(1, "rule", np.arange(3.0), False, ("x", "y", "z"))
    draw_map(axes, [levels, numeric], assess, np.zeros(2), "y", np.empty((0, 2)), True)
    assert set(asked[0][:, 1]) == {0, 1, 2}
    values, broken = axes.collections
    for drawn, point, expected in [
        (values, (0.3, 1), True),
        (values, (0.3, 0.5), False),
        (broken, (0.8, 1), True),
        (broken, (0.2, 1), False),
    ]:
        assert any(path.contains_point(point) for path in drawn.get_paths()) == expected


def test_a_table_too_large_for_the_file_is_cut_and_says_so():
    runs = pd.DataFrame(np.random.default_rng(0).random((10_000, 80)))
    content = pages.Page("wide", {}, runs).html()
    assert 4e6 < len(content) < 5e6
    assert b"of 10,000." in content


@pytest.mark.parametrize("slopes", [[5, 1, 1, 1], [1, 1, 2, 1, 1, 3]])
def test_the_map_ranks_the_inputs_by_their_shares_of_the_variance(slopes):
    X = td.designs.latin_hypercube(len(slopes), 20).coded
    profile = Profile(None, td.Polynomial(X, X @ slopes).fit().snapshot())
    shares = np.square(slopes) / np.square(slopes).sum()
    assert np.allclose(profile.influence[:, 0], shares, atol=0.03)
