import base64
import re
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import sealpop
from sealpop.report.chart import Chart, svg
from sealpop.report.fit import own_curves
from sealpop.report.page import Page
from sealpop.report.posteriors import marginal

NAME = "<b>R&D $x$"


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder, counts = tmp_path_factory.mktemp("fit"), sealpop.load_model(regions=["Orkney"]).counts
    model = sealpop.load_model(pups=sealpop.Counts(counts.first_year, (NAME,), counts.values))
    return sealpop.fit(model, ess=200, workers=1, out=folder), (folder / "report.html").read_text("utf-8")


def test_a_point_is_drawn_where_the_ticks_say():
    chart = Chart("Year", "y", x_limits=(2000, 2010), y_limits=(1, 1000), log_y=True)
    chart.points(2004, 10)
    root = ElementTree.fromstring(svg(chart))
    x, y = map(float, re.findall(r"M(\S+) (\S+?)h0", svg(chart))[0])
    ticks = {text.text: text for text in root.findall("{*}text")}
    assert float(ticks["2004"].get("x")) == x and float(ticks["10"].get("y")) == pytest.approx(y + 3)
    assert float(ticks["1,000"].get("y")) < y < float(ticks["1"].get("y"))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.floats(width=32), max_size=5), st.booleans(), st.text(max_size=9))
def test_any_numbers_and_text_give_a_well_formed_image(values, log_y, label):
    chart = Chart(label, "y", log_y=log_y)
    chart.band(np.arange(len(values)), dict.fromkeys(("mean", "lower", "upper"), values), 1)
    chart.points(values, values, marker="s")
    paths = ElementTree.fromstring(svg(chart)).findall(".//{*}path")
    assert paths and not any(re.search("nan|inf", path.get("d")) for path in paths)


def test_panels_share_one_legend(tmp_path):
    chart, page = Chart("x", "y"), Page("title", [])
    chart.line([0, 1], [0, 1], 0, "first")
    chart.points([0, 1], [1, 0], label="second")
    page.figures((caption, chart) for caption in "abc")
    page.write(tmp_path)
    html = (tmp_path / "report.html").read_text("utf-8")
    assert html.count(">first<") == html.count(">second<") == 1
    assert not any(b"first" in base64.b64decode(image) for image in re.findall(r'base64,([^"]+)', html))


def test_a_report_has_its_answer_first_in_plain_words_and_keeps_names_as_text(fitted):
    _, html = fitted
    order = ["seals aged 1 and over in 2010", "adult survival", "log scale", "Density dependence", "Effective draws"]
    places = [html.index(text) for text in order]
    assert places == sorted(places) and "split_half" not in html and "<b>" not in html
    for image in re.findall(r'base64,([^"]+)', html):
        assert not ElementTree.fromstring(base64.b64decode(image)).findall(".//{*}b")


def test_each_check_is_shown_with_its_own_threshold(fitted):
    fit, html = fitted
    for row in fit.checks.itertuples():
        assert f">{row.threshold:g}<" in re.search(f">{row.check}<.*", html)[0]


def test_a_misfit_is_said_before_the_answer(command, tmp_path):
    counts = sealpop.load_model(regions=["Orkney", "North Sea"]).counts.to_frame()
    counts["pups"] *= np.where(counts["year"] % 8 < 4, 1.2, 0.8)
    counts.to_csv(tmp_path / "waves.csv", index=False)
    code, out, _ = command("fit", "--data", "waves.csv", "--ess", 200, "--workers", 1, "--out", "fit")
    assert code == 0 and out.startswith("The model does not describe") and "passed its checks" not in out
    assert "does not describe" in re.search("<p .*", (tmp_path / "fit/report.html").read_text("utf-8"))[0]


def test_no_axis_goes_beyond_a_parameters_range(fitted):
    fit, _ = fitted
    assert marginal([fit], fit.model, "phi_a").x_range[1] == pytest.approx(0.97)
    assert marginal([fit], None, "phi_pmax").x_range[1] == 1


def test_the_density_dependence_curve_starts_at_the_uncrowded_survival_and_falls(fitted):
    fit, _ = fitted
    [curve] = own_curves(fit)[0].panels
    row = fit.summary.set_index("quantity").loc["phi_pmax"]
    assert curve.draws[0].mean() == pytest.approx(row["mean"], abs=4 * row["sd"] / 1000**0.5)
    assert (np.diff(curve.draws, axis=0) <= 0).all() and (curve.draws[-1] < curve.draws[0] / 1.5).mean() > 0.9


@pytest.mark.parametrize(
    "which", [(), ("phi_a",), ("adults", NAME), ("chi", NAME), ("pup_survival",), ("adults_for_each_pup",)]
)
def test_plot_gives_a_matplotlib_figure(fitted, which):
    drawn = fitted[0].plot(*which)
    assert isinstance(drawn, Figure) and drawn.axes[0].lines and drawn._repr_png_()


@pytest.mark.slow
def test_a_saved_exact_fit_imports_nothing_heavy(tmp_path):
    script = (
        "import sys, sealpop; sealpop.fit(regions=['Orkney'], ess=50, workers=1, out=sys.argv[1]);"
        "assert not {'matplotlib', 'arviz_stats', 'scipy.stats', 'pytensor'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path]).returncode == 0
