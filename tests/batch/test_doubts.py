"""A result that cannot be trusted is never reported as plainly done."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import napari_variational as nv
from napari_variational._errors import Doubt
from napari_variational.batch import Recipe
from napari_variational.core.results import Progress

DOUBT = "The match was lost."


@pytest.fixture
def doubting(monkeypatch):
    """Every result with a value above 10 is in doubt."""
    plain = Progress.result

    def result(progress):
        found = plain(progress)
        if found.image.max() <= 10:
            return found
        return replace(found, notes=(Doubt(DOUBT), *found.notes))

    monkeypatch.setattr(Progress, "result", result)


@pytest.mark.usefixtures("doubting")
@pytest.mark.parametrize("how", [(), ("--tile", 32, "--halo", 4), ("--quiet",)])
def test_a_doubt_is_printed_recorded_and_remembered(how, photo, command):
    Path("in").mkdir()
    np.save("in/good.npy", image := photo[:64, :64])
    image[:4, :4] = 99  # in one tile alone
    np.save("in/lost.npy", image)
    words = "denoise", "in", "-o", "out", "--weight", 0.05, "--summary", "s.json", *how
    for status in ("solved", "skipped"):
        printed = command(*words, code=3)
        assert printed.count(DOUBT) == 1
        assert f"lost.npy: DOUBTFUL: {DOUBT}" in printed
        assert "--quiet" in how or f"2 {status}, 1 doubtful." in printed
        good, lost = json.loads(Path("s.json").read_text())["files"]
        assert (good["doubts"], lost["doubts"], lost["status"]) == ([], [DOUBT], status)
        assert lost["converged"]
        assert DOUBT in lost["notes"]


def test_records_from_before_there_were_doubts_still_resume(photo):
    np.save("a.npy", photo[:32, :32])
    (first,) = nv.batch.run(recipe := Recipe("denoise", {"weight": 0.05}), "a.npy", "out")
    (path,) = Path("out/.napari-variational").glob("*.json")
    receipt = json.loads(path.read_text())
    released = Path(__file__).parents[1] / "released/0.1.0/summary.json"
    keys = json.loads(released.read_text())["files"][0]
    path.write_text(json.dumps(receipt | {"outcome": {k: receipt["outcome"][k] for k in keys}}))
    (again,) = nv.batch.run(recipe, "a.npy", "out")
    assert (again.status, again.doubts, again.gap) == ("skipped", (), first.gap)
