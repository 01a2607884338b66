import base64
import dataclasses
import json
from collections import defaultdict
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest

from raywx.config.schema import Evaluate
from raywx.evaluation import baselines, has_baselines, scoring
from raywx.evaluation.names import SCORES, STAGES
from raywx.evaluation.report.figures import gallery, maps
from raywx.evaluation.report.page import render
from raywx.evaluation.report.summary import summary
from tests.evaluation.synthetic import LAT, LON, axis, chained, evaluation_data

ODD_NAME = 'A & <b>"B"</b> $x^$ 東京'
PLAIN = Evaluate(baselines=False, bootstrap=20, points={ODD_NAME: (50, 0)})
FRAMES = 3


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.images, self.text = set(), [], {}, ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.add(tag)
        self.links += [attrs[name] for name in ("src", "href") if name in attrs]
        if tag == "img":
            self.images[attrs["alt"]] = attrs["src"]

    def handle_data(self, data):
        self.text += data


def scored(data, settings):
    """The scores as a reader of scores.json gets them."""
    return json.loads(json.dumps(scoring.score(data, settings, 0), allow_nan=False))


def small_data(**changes):
    """120 days of each record on 3 by 3 points: enough for every score but `seasons`."""
    times = axis(480)
    return evaluation_data([times], [times], times, times, LAT[:3], LON[:3], **changes)


@pytest.fixture(scope="module")
def data():
    data = evaluation_data(variables=("vorticity", "wind_speed"), modelled=1)
    return dataclasses.replace(data, title=ODD_NAME, notes=[ODD_NAME])


@pytest.fixture(scope="module")
def scores(data):
    return scored(data, PLAIN)


@pytest.fixture(scope="module")
def page(data, scores):
    with matplotlib.rc_context({"text.usetex": True}), pytest.MonkeyPatch.context() as patch:
        patch.setattr(maps, "FRAMES", FRAMES)
        before = dict(dict.items(matplotlib.rcParams))
        html = render(data, scores, PLAIN)
        assert dict(dict.items(matplotlib.rcParams)) == before
    return Page(html)


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(gallery, "draw", lambda *_: defaultdict(lambda: defaultdict(str)))


@pytest.mark.slow
@pytest.mark.skipif(not has_baselines(), reason="xsdba is not installed")
def test_every_baseline_is_scored_inside_its_interval_and_reported(monkeypatch, no_figures):
    monkeypatch.setattr(baselines, "MBCN_ROTATIONS", 2)
    data = small_data(variables=("vorticity", "wind_speed"), modelled=1)
    settings = PLAIN.model_copy(update={"baselines": True})
    scores = scored(data, settings)
    rows = ["gcm", "eqm_annual", "eqm_seasonal", "qdm", "raywx", "floor"]
    assert scores["format"] == 1
    assert list(scores["winds"]["wind_speed"]) == rows
    for stage in STAGES:
        assert list(scores[stage]) == rows
        assert set(scores["patch"][stage]["rows"]) == {*rows, "mbcn"}
        for row in rows[:-1]:
            for cell in (scores[stage][row][score] for score in SCORES):
                assert cell["low"] <= cell["value"] <= cell["high"]
    assert scores["verdict"]["full"]["eqm"]["spectrum"]["outcome"] == "better"
    assert max(map(len, summary(scores).splitlines())) <= 100
    text = Page(render(data, scores, settings)).text
    assert "against quantile mapping (EQM)" in text
    assert "on a patch of 2 by 2 points" in text


def test_the_fine_scales_match_how_they_were_made(scores):
    assert scores["added_scales"]["variables"]["vorticity"]["value"] == pytest.approx(1, abs=0.03)
    assert scores["levels"][1]["variables"]["vorticity"] == pytest.approx(0.9)
    rows = scores["step2_alone"]["rows"]
    assert rows["mean"]["rmse"]["value"] == pytest.approx(rows["coarse"]["rmse"]["value"] / 2)
    assert rows["ensemble"]["spread_over_error"]["value"] == pytest.approx(1, abs=0.03)
    assert rows["ensemble"]["crps"]["value"] == pytest.approx(
        rows["mean"]["crps"]["value"] / np.sqrt(2), rel=0.03
    )


def test_the_summary_fits_a_terminal(scores):
    text = summary(scores)
    assert max(map(len, text.splitlines())) <= 100
    assert "  sampling floor  0." in text
    assert "propagation  GCM correlation" in text
    assert f"{scores['full']['raywx']['tails']['value']:.3f} +-" in text
    assert scores["verdict"]["sentences"][0] in " ".join(text.split())


@pytest.mark.slow
def test_the_report_opens_with_the_conclusions_and_needs_no_network(scores, page):
    assert page.text.index(scores["verdict"]["sentences"][0]) < page.text.index("Lower is better")
    assert all(link.startswith(("data:", "#")) for link in page.links)
    kinds = {alt.split(":")[0] for alt in page.images}
    assert kinds >= {
        *("Return levels", "Spells, footprints and joint tails", "Snapshots", "Distributions"),
        *("Spectra in time", "Spectrum in space", "Month by month", "Seasonal means"),
        *("Wavelet levels", "Snapshots from the coarse reference", "Training curves"),
        "Composite storms",
    }
    assert len({uri for alt, uri in page.images.items() if "(reference:" in alt}) == 2 * FRAMES
    assert "wind_speed extremely high" in page.text


@pytest.mark.slow
def test_names_stay_text_in_the_page_and_in_its_figures(page):
    assert "b" not in page.tags
    assert page.text.count(ODD_NAME) >= 4
    svg = base64.b64decode(page.images["Distributions: vorticity"].split(",")[1])
    assert ODD_NAME in ElementTree.fromstring(svg).itertext()


def test_without_xsdba_the_rows_are_left_out_and_the_notes_say_how_to_get_them(monkeypatch):
    monkeypatch.setattr(scoring, "has_baselines", lambda: False)
    scores = scored(small_data(), PLAIN.model_copy(update={"baselines": True}))
    assert list(scores["full"]) == ["gcm", "raywx", "floor"]
    assert list(scores["verdict"]["full"]) == ["gcm"]
    assert "pip install 'raywx[baselines]'" in scores["notes"][-1]


def test_a_large_grid_is_thinned_but_places_keep_their_own_points(monkeypatch):
    data = evaluation_data(
        [axis(40)], [axis(1000)], axis(40), axis(1000), variables=("t",), modelled=1
    )
    settings = PLAIN.model_copy(update={"points": {"odd row": (LAT[1], LON[1])}})
    whole = scored(data, settings)
    monkeypatch.setattr(scoring, "MAX_POINTS", 12)
    thinned = scored(data, settings)
    assert (thinned["method"]["stride"], thinned["method"]["east_degrees"]) == (2, 5)
    assert "(9 points)" in thinned["notes"][-1]
    assert thinned["return_levels"] == whole["return_levels"]


@pytest.mark.slow
def test_the_least_data_still_makes_a_report(monkeypatch):
    monkeypatch.setattr(maps, "FRAMES", FRAMES)
    brief = chained(axis(6, (2002, 5, 1)), axis(3, (2002, 9, 1)))
    data = evaluation_data(reference_test=brief, lat=[50], lon=[0], variables=("t",), modelled=1)
    data = dataclasses.replace(
        data, full=data.debiased, fine_level=5, step2_alone=None, levels=[], curves=[]
    )
    scores = scored(data, PLAIN)
    assert scores["full"]["raywx"]["spectrum"]["value"] is None
    assert "-*" in summary(scores)
    page = Page(render(data, scores, PLAIN))
    assert "no clear difference" in page.text
    assert "evaluate.baselines=true" in page.text
    assert "Step 2" not in page.text.replace("Steps 1 and 2", "")
