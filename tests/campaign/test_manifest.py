import json
from pathlib import Path

import pytest

import mdlangevin as ml
from mdlangevin.campaign import manifest as module
from mdlangevin.campaign.manifest import JOURNAL, NAME, Manifest, Record


def filled(folder, jobs):
    manifest = Manifest(folder)
    for number in range(jobs):
        manifest.add(f"shots/top-00-{number:04d}", Record("structure", number, 0.1, 2.0, ["A", "B"]))
    return manifest


def test_every_job_is_on_disk_at_once_and_a_cut_line_loses_only_itself(tmp_path):
    manifest = filled(tmp_path, 203)
    assert len(json.loads((tmp_path / NAME).read_text())["jobs"]) < 203
    assert Manifest.open(tmp_path).jobs == manifest.jobs
    (tmp_path / JOURNAL).write_bytes((tmp_path / JOURNAL).read_bytes()[:-9])
    again = Manifest.open(tmp_path)
    assert (len(again.jobs), again.picoseconds) == (202, 20.2)


def test_what_is_written_grows_as_the_campaign_and_not_as_its_square(tmp_path, monkeypatch):
    written = []
    monkeypatch.setattr(module, "write_text", lambda _, text: written.append(len(text)))
    monkeypatch.setattr(module.os, "fsync", lambda _: None)
    filled(tmp_path, 4000)
    assert sum(written) < 25 * written[-1]  # each rewriting is a twentieth larger than the last


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / NAME).write_text('{"format": "mdlangevin campaign", "version": 3}')
    with pytest.raises(ml.InputError, match="upgrade mdlangevin"):
        Manifest.open(tmp_path)


def test_the_second_format_opens_whole(tmp_path):
    content = (Path(__file__).parents[1] / "samples" / "campaign_v2.json").read_text()
    (tmp_path / NAME).write_text(content)
    Manifest.open(tmp_path).save()
    assert json.loads((tmp_path / NAME).read_text()) == json.loads(content)
