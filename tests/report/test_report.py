import csv
import io
import os
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure

import mdlangevin as ml
from mdlangevin import report
from mdlangevin.diagnostics import ScanRow
from mdlangevin.report import tables

NAME, FILE = "d<s>&amp; \"x\" 'y' $\\frac{$", "<script>document.title='run'</script>&.xtc"


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def written(shots, tmp_path_factory):
    ensemble, path = (
        shots.replace(names=NAME, units="<u>", origins=[FILE] * len(shots)),
        tmp_path_factory.mktemp("r") / "report.html",
    )
    return ml.write_report(ml.fit(ensemble), ensemble, path), path


def assert_safe_and_complete(page):
    assert NAME in page.text and FILE in page.text
    assert not {"script", "s", "u", "link", "iframe"} & {tag for tag, _ in page.tags}
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    assert len({image["alt"] for image in images}) == len(images) == 13
    assert all(image["src"].startswith("data:image/png;base64,") and image["alt"] for image in images)


def test_the_page_keeps_text_as_text_and_puts_the_verdict_first(written):
    study, path = written
    page = Page(path.read_text(encoding="utf-8"))
    assert_safe_and_complete(page)
    order = (
        "Verdict: good",
        "Barrier from A",
        "Rate from A to B",
        "What to run next",
        "Runs",
        "Friction and mass",
        "Memory kernel",
        "Diagnostics",
        "Settings",
        "Versions",
        "What to cite",
    )
    places = [page.text.index(heading) for heading in order]
    assert places == sorted(places)
    first_screen = Page(path.read_text(encoding="utf-8").split('<h2 id="runs">')[0])
    assert [attributes["alt"] for tag, attributes in first_screen.tags if tag == "img"] == ["Free energy"]
    assert str(study.model.free_energy_difference(study.model.states.a, study.model.states.top)) in page.text
    assert (study.paper.record.method, study.paper.mass) == ("corrected", pytest.approx(study.model.mass))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_page_in_a_browser(written, tmp_path):
    quiet = "no-first-run", "disable-background-networking", "disable-component-update", "disable-sync", "disable-quic"
    flags = ["headless", "disable-gpu", *quiet, f"user-data-dir={tmp_path}", "dump-dom"]
    flags += ["no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = ["chromium", *(f"--{flag}" for flag in flags), written[1].as_uri()]
    assert_safe_and_complete(
        Page(subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode())
    )


def test_notebook_displays_are_escaped(written):
    study, _ = written
    assert NAME in Page(study.model._repr_html_()).text
    assert "Verdict: good" in Page(study.diagnosis._repr_html_()).text


def test_profiles_xvg_holds_the_model_and_names_stay_in_their_strings(written):
    study, _ = written
    text = tables.profiles_xvg(study.model, study.paper)
    q, energy, error, friction, *_, paper_friction, _ = np.loadtxt(io.StringIO(text), comments=["#", "@"]).T
    np.testing.assert_allclose(energy[1:-1], study.model.free_energy(q[1:-1]), atol=1e-6)
    np.testing.assert_allclose(error[1:-1], study.model.free_energy_error(q[1:-1]), atol=1e-5)
    assert (friction[0], paper_friction[0]) == pytest.approx((study.model.friction(0), study.paper.friction(0)))
    broken = tables.xvg('a"\n1 2', "x", "y", [], [])
    assert all(line.count('"') in (0, 2) and line[0] in "#@" for line in broken.splitlines())


def test_a_note_is_no_formula_in_the_csv():
    scan = ml.Scan((ScanRow(0.1, "marginal", None, note='=1+1, "x".xvg: too few frames'),), 0, 0, 0, None)
    assert next(csv.DictReader(io.StringIO(tables.scan_csv(scan))))["note"] == '\'=1+1, "x".xvg: too few frames'


def test_a_plot_draws_the_models_numbers_on_the_given_axes(model):
    ax = Figure().subplots()
    assert report.plot_free_energy(model, ax, label="ours") is ax
    q, energy = ax.lines[0].get_data()
    np.testing.assert_allclose(energy, model.free_energy(q))
    assert len(ax.collections) == 1


@pytest.mark.slow
def test_contours_mask_what_was_not_sampled(valley_model):
    ax = report.plot_free_energy(valley_model, Figure().subplots())
    filled = [path.vertices for path in ax.collections[0].get_paths()]
    assert valley_model.sampled(np.concatenate(filled)).mean() > 0.95
