import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import napari_variational as nv
from napari_variational.batch import Picture, Recipe, read, write
from napari_variational.cli import main

MICRONS = ("micrometer",)


@pytest.fixture
def small(photo):
    return photo[:40, :48]


@pytest.fixture
def stack(rng):
    data = rng.integers(100, 200, (6, 2, 20, 24), np.uint16)
    write("stack.tif", Picture(data, "ZCYX", (0.4, 1, 0.1, 0.1), (*MICRONS, "", *MICRONS * 2)))
    return data


def modules_after(*words):
    script = "import sys; from napari_variational.cli import main; assert not main(sys.argv[1:])"
    script += "; print(*sys.modules)"
    plain = {key: value for key, value in os.environ.items() if key != "DISPLAY"}
    ended = subprocess.run(
        [sys.executable, "-c", script, *words], env=plain, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr
    return set(ended.stdout.splitlines()[-1].split())


@pytest.mark.parametrize("words", [["--help"], ["deconvolve", "--help"], ["run", "-h"]])
def test_help_imports_no_solver(words):
    assert not modules_after(*words) & {"numba", "napari", "numpy", "dask"}


def test_solving_needs_no_qt_and_no_display(small):
    np.save("a.npy", small)
    assert not modules_after("denoise", "a.npy", "-o", "b.tif") & {"napari", "qtpy", "PyQt6"}


def test_the_files_axes_and_voxel_size_go_in_and_out(command, stack):
    printed = command("denoise", "stack.tif", "-o", "out", "--summary", "s.json")
    expected = nv.denoise(stack, channel_axis=1, spacing=(0.4, 0.1, 0.1))
    found, source = read("out/stack.tif"), read("stack.tif")
    np.testing.assert_array_equal(found.data, expected.image)
    assert (found.axes, found.scale, found.units) == (source.axes, source.scale, source.units)
    assert f"weight={expected.parameters['weight']:.4g}" in printed
    assert f"gap {expected.gap:.1e}" in printed
    assert json.loads(Path("s.json").read_text())["files"][0]["gap"] == expected.gap


def test_axes_and_spacing_override_the_file(command, stack):
    how = "--axes", "tcyx", "--spacing", "300,100", "--unit", "nm", "--weight", 9
    command("denoise", "stack.tif", "-o", "b.tif", *how)
    expected = nv.denoise(stack, 9, channel_axis=1, batch_axes=0, spacing=(3, 1))
    found = read("b.tif")
    np.testing.assert_array_equal(found.data, expected.image)
    assert (found.axes, found.units[-1]) == ("TCYX", "nanometer")
    assert found.scale[2:] == pytest.approx((300, 100))
    assert "has 4 axes" in command("denoise", "stack.tif", "-o", "c.tif", "--axes", "YX", code=1)


@pytest.mark.parametrize(
    ("shape", "guess", "options"),
    [
        ((6, 20, 24), "depth (Z)", {}),
        ((2, 20, 24), "channels", {"channel_axis": 0}),
        ((20, 24, 3), "colour", {"channel_axis": 2}),
    ],
)
def test_an_unlabelled_axis_is_reported(command, rng, shape, guess, options):
    np.save("a.npy", data := rng.random(shape, np.float32))
    printed = command("denoise", "a.npy", "-o", "b.npy", "--weight", 0.1, "--quiet")
    assert f"is unlabelled, and was taken as {guess}" in printed
    np.testing.assert_array_equal(np.load("b.npy"), nv.denoise(data, 0.1, **options).image)
    roles = "--batch-axes", 0, "--channel-axis", -1
    assert not command("denoise", "a.npy", "-o", "c.npy", "--weight", 0.1, "-q", *roles)


@pytest.mark.parametrize(
    ("shape", "words", "axes", "scale"),
    [
        ((6, 20, 24), "", "QYX", (1, 1, 1)),
        ((6, 20, 24), "--spacing 4,2,1", "ZYX", (4, 2, 1)),
        ((2, 6, 20, 24), "--spacing 4,2,1", "CZYX", (1, 4, 2, 1)),
        ((6, 20, 24), "--spacing 2,1 --batch-axes 0", "QYX", (1, 2, 1)),
        ((20, 24, 3), "--spacing 2,1", "YXS", (2, 1, 1)),
    ],
)
def test_unlabelled_axes_get_the_names_that_are_settled(command, rng, shape, words, axes, scale):
    np.save("a.npy", rng.random(shape, np.float32))
    command("denoise", "a.npy", "-o", "b.tif", "--weight", 0, *words.split())
    assert (read("b.tif").axes, read("b.tif").scale) == (axes, scale)


def test_time_that_becomes_space_is_reported(command, stack):
    words = "--axes", "TZYX", "--batch-axes", 1, "--weight", 0, "-q"
    assert "Axis 0 (T) is solved as space" in command("denoise", "stack.tif", "-o", "b", *words)


def test_a_small_zarr_gives_what_the_function_gives(command, small):
    write("a.ome.zarr", small)
    assert "Tiled" not in command("segment", "a.ome.zarr", "--n-labels", 2, "-o", "a.png")
    labels = nv.segment(small, n_labels=2).labels
    np.testing.assert_array_equal(read("a.png").data, labels, strict=True)
    command("segment", "a.ome.zarr", "--n-labels", 2, "-o", "b.tif", "--dtype", "uint16")
    np.testing.assert_array_equal(read("b.tif").data, labels.astype("u2"), strict=True)


def test_a_painted_mask_is_cut_with_the_region(command, stack):
    mask = np.zeros((20, 24), np.uint8)
    mask[8:11, 5:9] = 255
    Image.fromarray(mask).convert("RGBA").save("mask.png")
    words = "--mask", "mask.png", "--method", "tv", "--region", "-2,1,4:,:16", "--dtype", "same"
    command("inpaint", "stack.tif", "-o", "b.png", *words)
    expected = nv.inpaint(stack[-2, 1, 4:, :16], mask[4:, :16], method="tv").image
    np.testing.assert_array_equal(read("b.png").data, expected.round())


def test_seeds_with_a_palette_keep_their_ids(command, small):
    np.save("a.npy", small)
    seeds = np.zeros(small.shape, np.uint8)
    seeds[:3, :9], seeds[-3:, -9:] = 1, 2
    image = Image.fromarray(seeds).convert("P")
    image.putpalette([0, 0, 0, 255, 0, 0, 0, 255, 0])
    image.save("seeds.png")
    command("segment", "a.npy", "--seeds", "seeds.png", "-o", "b.npy")
    np.testing.assert_array_equal(np.load("b.npy"), nv.segment(small, seeds).labels)


def test_channel_names_and_colours_go_with_their_channels(command, stack):
    write("a.ome.zarr", read("stack.tif"))
    window = {"start": 5, "end": 90, "min": 0, "max": 255}
    channels = [
        {"label": "DAPI", "color": "0000FF", "window": window, "active": False},
        {"label": "GFP", "color": "00FF00", "window": window},
    ]
    zarr.open("a.ome.zarr").attrs["omero"] = {"channels": channels}
    for words in ("b.ome.zarr", "b.ome.tif", "c.ome.zarr --region :,1"):
        command("denoise", "a.ome.zarr", "--weight", 0, "-o", *words.split())
    assert zarr.open("b.ome.zarr").attrs["omero"] == {"channels": channels}
    assert 'Name="GFP"' in tifffile.tiffcomment("b.ome.tif")
    assert zarr.open("c.ome.zarr").attrs["omero"] == {"channels": channels[1:]}


def test_a_level_is_that_of_every_pyramid(command, rng):
    write("a.ome.zarr", rng.random((8, 1030), np.float32))
    write("mask.ome.zarr", np.zeros((8, 1030), np.uint8))
    command("inpaint", "a.ome.zarr", "--mask", "mask.ome.zarr", "--level", 1, "-o", "b.npy")
    np.testing.assert_array_equal(np.load("b.npy"), read("a.ome.zarr", level=1).data)


def test_the_summary_is_strict_json(command, small):
    np.save("a.npy", small)
    command("denoise", "a.npy", "gone.npy", "-o", "b", "--sigma", 9, "--summary", "s.json", code=1)
    summary = json.loads(Path("s.json").read_text(), parse_constant=pytest.fail)
    assert list(summary) == ["version", "release", "recipe", "files"]
    assert [file["status"] for file in summary["files"]] == ["solved", "failed"]
    assert summary["files"][0]["parameters"]["weight"] is None


def test_a_recipe_from_one_plane_goes_through_a_stack_by_planes(command, stack):
    tuned = {"weight": 9, "channel_axis": None, "batch_axes": [], "spacing": [1, 1]}
    Recipe("denoise", tuned).save("r.json")
    assert "made for other axes" in command("run", "r.json", "stack.tif", "-o", "out")
    expected = nv.denoise(stack, 9, channel_axis=1, batch_axes=0)
    np.testing.assert_array_equal(read("out/stack.tif").data, expected.image)


def test_dtype_rounds_and_reports_clipping(command, stack):
    assert "clipped" not in command("denoise", "stack.tif", "-o", "a.tif", "--dtype", "same")
    exact = nv.denoise(stack, channel_axis=1, spacing=(4, 1, 1)).image
    np.testing.assert_array_equal(read("a.tif").data, exact.round().astype("u2"), strict=True)
    np.save("b.npy", np.array([[-3.0, 7.6, 255.4, 300]]).T)
    printed = command("denoise", "b.npy", "-o", "b.tif", "--weight", 0, "--dtype", "uint8")
    assert "2 values (50 %) did not fit uint8" in printed
    assert read("b.tif").data.ravel().tolist() == [0, 8, 255, 255]


def test_a_complex_result_is_not_cut_to_its_real_part(command):
    np.save("a.npy", np.ones((6, 8), np.complex64))
    np.save("known.npy", np.ones((6, 8), bool))
    words = "a.npy", "--known", "known.npy", "--domain", "fourier", "--complex-image", "-o", "b.npy"
    assert "is complex" in command("reconstruct", *words, "--dtype", "float32", code=1)
    command("reconstruct", *words, "--dtype", "same")
    assert np.load("b.npy").dtype == np.complex64


def test_alpha_passes_through_a_png(command, rng):
    Image.fromarray(data := rng.integers(0, 255, (20, 24, 2), np.uint8)).save("a.png")
    command("denoise", "a.png", "-o", "out", "--weight", 30)
    found = read("out/a.png").data
    np.testing.assert_array_equal(found[..., 1], data[..., 1])
    assert found[..., 0].std() < 0.7 * data[..., 0].std()


def test_equal_names_and_bad_files_do_not_spoil_a_batch(command, small):
    names = ["día 1/a b.TIF", "día 1/a b.npy", "día 2/a b.tif", "día 2/A B.tif"]
    for offset, name in enumerate(names):
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        write(Path("in", name), small + offset)
    Path("in/día 1/0 bad.tif").write_bytes(b"II*\0 no")
    Path("in/día 1/._a b.tif").write_bytes(b"resource fork")
    printed = command("denoise", "in", "gone.tif", "-r", "-o", "out", "--format", "tif", code=1)
    assert "0 bad.tif: FAILED" in printed
    assert "gone.tif: FAILED: there is no such file" in printed
    results = list(Path("out").rglob("*.tif"))
    assert len({str(path).lower() for path in results}) == 4
    assert sorted(round(read(path).data.mean() - small.mean()) for path in results) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("files", "words", "results"),
    [
        ("in/a.npy in/b/c/d.npy", "in -r", "a.npy b/c/d.npy"),
        ("in/b/a.v1.NPY in/b/.x.npy", "in -r", "b/a.v1.npy"),
        ("in/a.npy in/a.tif", "in", "a.npy a.tif"),
        ("in/a.1.npy in/a.1.tif in/b.tif", "in --format tif", "a.1_npy.tif a.1_tif.tif b.tif"),
        ("x/a.npy x/s/b.npy y/a.npy", "x y -r", "x/a.npy x/s/b.npy y/a.npy"),
        ("x/a.npy y/b.npy", "x/a.npy y/b.npy", "a.npy b.npy"),
    ],
)
def test_the_names_of_results(command, files, words, results):
    for name in files.split():
        write(name, np.eye(5))
    for _ in range(2):  # the second run must not take the results for inputs
        command("denoise", *words.split(), "-o", "in/out.new/", "--weight", 0)
    found = [path.relative_to("in/out.new") for path in Path("in/out.new").rglob("*.[nt][pi][yf]")]
    assert sorted(path.as_posix() for path in found) == results.split()


def test_a_read_only_folder_is_refused_before_the_work(command, small, monkeypatch):
    np.save("a.npy", small)
    monkeypatch.setattr(os, "access", lambda *_: False)  # a mode would not stop the superuser
    assert "read-only" in command("denoise", "a.npy", "-o", "out/deep", code=2)


@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe otherwise")
def test_a_closed_pipe_does_not_end_the_batch(small, monkeypatch):
    np.save("a.npy", small)
    np.save("b.npy", small)
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert main(["denoise", ".", "-o", "out", "--weight", "0"]) == 0
    assert Path("out/b.npy").exists()


def test_nothing_is_overwritten_unasked_and_no_input_ever(command, small):
    write("a.tif", small)
    write("a.zarr", small)
    Path("b.tif").write_text("mine")
    os.link("a.tif", "link.tif")
    Path("keep.zarr").mkdir()
    Path("keep.zarr/notes.txt").write_text("mine")
    assert "--overwrite" in command("denoise", "a.tif", "-o", "b.tif", code=1)
    assert Path("b.tif").read_text() == "mine"
    for words in (["a.tif", "-o", "."], ["a.tif", "-o", "link.tif"], ["a.zarr", "-o", "a.zarr/x"]):
        assert "would change the input" in command("denoise", *words, "--overwrite", code=2)
    command("inpaint", "a.zarr", "--mask", "a.tif", "-o", "a.tif", "--overwrite", code=2)
    assert "other files" in command("denoise", "a.tif", "-o", "keep.zarr", "--overwrite", code=1)
    command("denoise", "a.tif", "-o", "b.tif", "--overwrite")
    np.testing.assert_array_equal(read("a.tif").data, small)
    assert read("b.tif").shape == small.shape


def test_a_second_run_does_only_what_is_missing_or_changed(small):
    names = [f"{n}.npy" for n in range(3)]
    for name in names:
        np.save(name, small)

    def statuses(weight=0.1, **how):
        outcomes = nv.batch.run(Recipe("denoise", {"weight": weight}), names, "out", **how)
        return " ".join(outcome.status for outcome in outcomes)

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        statuses(on_outcome=interrupt)
    assert statuses() == "skipped solved solved"
    np.save("1.npy", small[1:])
    Path("out/2.npy").unlink()
    assert statuses() == "skipped failed solved"
    assert statuses(overwrite=True) == "skipped solved skipped"
    assert statuses(0.2) == "failed failed failed"


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("denoise a.npy -o b.tif --max-iter 1 --weight 1", 3, "NOT CONVERGED"),
        ("denoise a.npy -o b.tif --weight much", 2, "--weight: expected NUMBER"),
        ("denoise a.npy -o b.tif --weight=-1", 1, "weight must be 0 or more"),
        ("denoise a.npy -o b.tif --noise poison", 2, "Did you mean 'poisson'?"),
        ("denoise a.npy -o b.tif --weigth 1", 2, "Did you mean --weight?"),
        ("denoise a.npy -o b.tif --axes AB", 2, "needs the letters"),
        ("denoise a.npy -o b.tif --spacing -1,1", 2, "spacing must be more than 0"),
        ("denoise a.npy -o b.tif --tile 0", 2, "tile must be 1 or more"),
        ("denoise a.npy -o b.tif --region 90:", 1, "within the image"),
        ("denoise a.npy -o a.npy/x/b.tif", 2, "is a file, not a folder"),
        ("denoise a.npy -o b.tif --summary a.npy/s.json", 2, "is a file, not a folder"),
        ("denoise . -o . --format tif", 2, "is the input folder"),
        ("segment a.npy -o b.tif --n-labels 2 --tile 9", 2, "over batch axes only"),
        ("denoise a.npy -o b.jpg", 2, "cannot write .jpg"),
        ("denoise a.npy -o b.bmp", 2, "must end in"),
        ("denoise a.npy -o b.png", 1, "PNG holds uint8 or uint16"),
        ("denoise a.npy c.npy -o b.tif", 2, "names one file"),
        ("denoise a.npy -o b.tif --summary a.npy", 2, "must end in .json"),
        ("deconvolve a.npy -o b.tif --psf estimate()", 2, "no kind of PSF"),
        ("deconvolve a.npy -o b.tif --psf save(file=1)", 2, "no kind of PSF"),
        ("optical-flow a.npy -o b.tif", 1, "no time series"),
        ("run none.json a.npy -o out", 2, "none.json: No such file"),
    ],
)
def test_exit_codes(command, small, words, code, message):
    np.save("a.npy", small)
    assert message in command(*words.split(), code=code)
    assert Path("b.tif").exists() == (code == 3)


def test_what_fits_no_disk_is_refused_and_what_fits_no_memory_is_streamed(
    command, photo, monkeypatch
):
    zarr.create_array("huge.zarr", shape=(10**6,) * 3, chunks=(64,) * 3, dtype="u1")
    assert "GB is free" in command("denoise", "huge.zarr", "-o", "out", code=1)
    tifffile.imwrite("a.tif", data := np.tile(photo, (5, 5)), compression="zlib")
    monkeypatch.setattr("napari_variational.batch.item.allowed_memory", lambda: 2.4e8)
    for module in ("core.tiles.tiling", "batch.item"):
        monkeypatch.setattr(f"napari_variational.{module}.TILE_BYTES", 1.05e8)
    assert "Tiled: 6 tiles" in command(
        "denoise", "a.tif", "-o", "b.tif", "--no-mask-unusable", "-v"
    )
    whole = nv.denoise(data, mask_unusable=False)  # tiles judge the photo's glints by themselves
    assert np.abs(read("b.tif").data - whole.image).max() < 1e-3 * np.ptp(data)


def test_zoom_keeps_the_outer_edges(command, small):
    write("a.ome.zarr", Picture(small, "YX", (0.6, 0.6), MICRONS * 2))
    command("zoom", "a.ome.zarr", "-o", "out", "--factor", "2,3", "--region", "4:,:")
    found = read("out/a.ome.zarr")
    assert found.shape == (72, 144)
    assert (*found.scale, *found.origin) == pytest.approx((0.3, 0.2, 2.25, -0.2))


def test_registration_writes_the_image_and_the_field(command, photo):
    reference, moving = photo[8:72, 8:72], photo[5:69, 10:74]
    for name, image in (("reference.tif", reference), ("moving.tif", moving)):
        write(name, Picture(image, "YX", (0.5, 0.5), MICRONS * 2))
    command("optical-flow", "moving.tif", "--reference", "reference.tif", "-o", "out")
    field = nv.fields.load("out/moving.nvfield")
    np.testing.assert_allclose(np.median(field.vectors(), (1, 2)), (1.5, -1), atol=0.05)
    assert field.units == MICRONS * 2
    assert np.abs(read("out/moving.tif").data - reference)[8:-8, 8:-8].mean() < 0.01
