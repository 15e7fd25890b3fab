"""What a job says: warnings that call for an action, notes, and the paragraph for a paper."""

import json
import pickle
import re
import traceback
from pathlib import Path

import numpy as np
import pytest
from flaws import FLAWS, cells, recorded
from jobs import METHODS, SERIES, each, picture

import napari_variational as nv
from napari_variational.batch import Recipe
from napari_variational.cli import main


@each([*METHODS, SERIES])
def test_an_ordinary_image_gets_no_warning_and_a_paragraph_of_methods(case):
    result = case.usual
    assert result.warnings == ()
    assert f"napari-variational {nv.__version__}" in result.methods
    assert "None" not in result.methods
    if case.name != "register" and (weight := result.parameters.get("weight")) is not None:
        assert f"weight {weight:.4g}" in result.methods
    text, _, references = result.methods.partition("References:")
    for cited in re.findall(r"\(([A-Z][^()]* \d{4})\)", text):
        assert cited in references


@pytest.mark.parametrize("flaw", ["hot", "clipped", "border"])
def test_bad_pixels_are_a_note_and_no_warning(flaw):
    result = nv.denoise(FLAWS[flaw][1](recorded(cells()))[0])
    assert result.warnings == ()
    assert FLAWS[flaw][0] in result.notes[0]


def test_warnings_come_first_among_the_notes_and_survive_pickling():
    image = FLAWS["hot"][1](recorded(cells()))[0]
    with pytest.warns(nv.ConvergenceWarning):
        result = pickle.loads(pickle.dumps(nv.denoise(image, max_iter=1)))
    (warning,) = result.warnings
    assert "Not converged" in warning
    assert [note.split(":")[0] for note in result.notes] == ["Not converged", "Bad pixels"]


def test_an_ordinary_stroke_gets_no_warning_though_its_model_is_not_convex():
    result = nv.inpaint(image := picture(), np.eye(*image.shape))
    assert not result.convex
    assert result.warnings == ()


def test_the_command_prints_warnings_once_and_notes_on_request(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", FLAWS["hot"][1](recorded(cells()))[0])
    words = ["denoise", "a.npy", "--dtype", "uint8", "--tile", "64", "-o", "b.npy"]
    for more in ([], ["--verbose"]):  # the second run finds the first one's record
        assert main([*words, *more]) == 0
        printed = capsys.readouterr()
        assert printed.err.count("warning:") == printed.err.count("were clipped") == 1
        assert "were clipped" not in printed.out
        assert ("note: Bad pixels" in printed.out) == bool(more)


def test_a_batch_writes_the_methods_of_a_whole_chain_beside_each_result(tmp_path):
    np.save(tmp_path / "a.npy", picture())
    chain = Recipe.chain([Recipe("denoise", {"weight": 4}), Recipe("segment", {"n_labels": 2})])
    (outcome,) = nv.batch.run(chain, tmp_path / "a.npy", tmp_path / "b.npy")
    text = Path(tmp_path, "b.npy.methods.txt").read_text(encoding="utf-8")
    assert text.strip() == outcome.methods
    assert text.index("denoised") < text.index("weight 4") < text.index("segmented into 2")
    assert text.count("References:") == text.count("A first-order primal-dual") == 1
    assert json.dumps(outcome.warnings) == "[]"


def test_the_methods_file_may_be_edited_and_never_describes_an_earlier_result(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", picture())
    words, file = ["denoise", "a.npy", "-o", "out", "--weight"], Path("out/a.npy.methods.txt")
    assert main([*words, "4", "--summary", "s.json"]) == 0
    assert not file.exists()
    assert "weight 4" in json.loads(Path("s.json").read_text())["files"][0]["methods"]
    assert main([*words, "4"]) == 0
    assert "weight 4" in file.read_text(encoding="utf-8")
    file.write_text("my own words")
    assert main([*words, "4"]) == 0
    assert file.read_text() == "my own words"
    assert main([*words, "5", "--overwrite", "--summary", "s.json"]) == 0
    assert "weight 5" in file.read_text(encoding="utf-8")


def test_an_unexpected_error_keeps_its_traceback(tmp_path, monkeypatch, unexpected_errors):
    def fault(*_, **__):
        raise ValueError("operands could not be broadcast")

    monkeypatch.setattr("napari_variational.denoising.frames.refine", fault)
    np.save(tmp_path / "a.npy", picture())
    (outcome,) = nv.batch.run(Recipe("denoise"), tmp_path / "a.npy", tmp_path / "b.npy")
    assert outcome.error == "Something went wrong (ValueError): operands could not be broadcast"
    assert traceback.extract_tb(unexpected_errors.pop().exc_info[2])[-1].name == "fault"
