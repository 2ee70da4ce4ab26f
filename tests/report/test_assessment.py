import re

import numpy as np
import pandas as pd
import pytest

import sealpop
from sealpop.report.fit import _residuals
from sealpop.report.page import Page
from sealpop.report.posteriors import trajectory
from sealpop.report.words import answer

STEP = 1.5


@pytest.fixture(scope="module")
def assessed(tmp_path_factory):
    """The British counts, as if a method that finds half as many pups again had come in 2004."""
    folder, counts = tmp_path_factory.mktemp("fit"), sealpop.load_model().counts.to_frame()
    counts["pups"] *= np.where(counts["year"] >= 2004, STEP, 1)
    fit = sealpop.fit(pups=counts, method_change=[2004], ess=100, workers=1, out=folder)
    return fit, (folder / "report.html").read_text("utf-8")


def numbers(text):
    return [float(x.replace(",", "")) for x in re.findall(r"\d[\d,]*\.?\d*", text)]


def test_the_headline_is_of_the_monitored_colonies_and_all_colonies_stand_beside_it(assessed):
    fit, _ = assessed
    monitored, whole = (numbers(x)[0] for x in re.search("2010 at (.*) For all colonies(.*)", answer(fit)).groups())
    assert "monitored colonies" in answer(fit) and "used in 1984" in answer(fit)
    assert whole == pytest.approx(monitored / 0.8953, abs=1100)
    assert sealpop.load_model(regions=["Orkney"]).monitored_share(2010) is None


def test_the_table_by_region_and_year_has_each_estimate_under_its_region(assessed):
    fit, html = assessed
    table = html[html.index("Numbers by region and year") :]
    names, cells = re.findall("<th>(.*?)</th>", table)[:6], re.search("<td>1995</td>.*", table)[0].split("<td>")[1:]
    shown = dict(zip(names, cells, strict=True))
    for name, label in (("Orkney", "pups_1995[Orkney]"), ("All regions", "pups_1995")):
        exact = fit.posterior.estimate(fit.posterior[label])
        assert numbers(shown[name]) == pytest.approx([exact["mean"], exact["lower"], exact["upper"]], rel=0.005)


def test_recent_trends_are_those_of_the_counts_without_the_step(assessed):
    fit, _ = assessed
    trends = fit.tables["recent_trends"].query("quantity == 'pups' and from_year == 2000").set_index("region")
    counts = sealpop.load_model().counts.to_frame().query("region == 'North Sea' and year >= 2000")
    slope = 100 * np.expm1(np.polyfit(counts["year"], np.log(counts["pups"]), 1)[0])
    assert trends["lower"]["North Sea"] < slope < trends["upper"]["North Sea"] < slope + 2
    assert trends["probability_of_decline"]["North Sea"] == 0 and len(trends) == 5


def test_after_a_change_of_method_the_counts_lie_on_what_they_measure(assessed):
    fit, _ = assessed
    marks = {mark.label: mark for mark in trajectory([fit], fit.model, "pups", "Orkney").marks}
    measured, data, estimate = marks["what the counts measure"], marks["data"], marks["estimate"]
    assert measured.x.tolist() == list(range(2004, 2011)) and marks["change of method"].x[0] == 2003.5
    assert np.mean(data.y[-7:] / measured.y) == pytest.approx(1, abs=0.06)
    assert np.mean(data.y[-7:] / estimate.y[-7:]) == pytest.approx(STEP, abs=0.15)
    assert "change of method" not in trajectory([fit], fit.model, "adults", "Orkney").keys


def test_a_surveys_residual_is_drawn_among_all_the_years(assessed):
    fit, _ = assessed
    first, last = dict(_residuals(fit, fit.model))["Surveys of adults"].x_range
    assert first < 1984 and last > 2010


def test_a_warning_about_many_regions_is_said_once():
    falling = {f"Site {k}": np.linspace(1000 + k, 300, 9).round() for k in range(7)}
    [warning] = sealpop.load_model(pups=pd.DataFrame({"year": range(2000, 2009), **falling})).warnings()
    assert warning.count("has fallen") == 4 and "3 more regions" in warning and warning.count("must_grow") == 1


def test_warnings_that_differ_only_in_their_particulars_are_folded_and_none_is_lost(tmp_path):
    rows = [f"Row {row}: '{code}' is not a known code." for row, code in ((4, "x"), (19, "7"), (1200, "b"))]
    Page("title", ["answer"], ["First.", *rows, "Another.", "Another."], first=["First."]).write(tmp_path)
    html = (tmp_path / "report.html").read_text("utf-8")
    assert html.count("Warning.") == html.count("known code") == 3 and "2 more like this" in html
