import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

import napari_variational as nv
from napari_variational.batch import Recipe, in_tiles, read, write
from napari_variational.batch.streaming import local_cluster
from napari_variational.core.tiles.tiling import Tile
from napari_variational.kernels.threads import limit_threads, thread_count


def assert_close(tiled, whole, image):
    """Within a thousandth of the range at every pixel."""
    assert np.abs(np.asarray(tiled) - whole).max() < 1e-3 * (np.nanmax(image) - np.nanmin(image))


@pytest.mark.parametrize(
    "options", [{}, {"strength": 2}, {"regularizer": "huber", "tol": 1e-5}, {"sigma": 0.05}]
)
def test_denoising_shows_no_seams(photo, options):
    image = np.hstack([photo, photo[:, ::-1]])[:100]
    tiled, whole = in_tiles("denoise", image, tile=120, **options), nv.denoise(image, **options)
    assert 120 + 2 * tiled.halo[1] < image.shape[1]
    assert tiled.parameters["weight"] == whole.parameters["weight"]
    assert_close(tiled.image, whole.image, image)
    assert tiled.converged
    assert "Tiled: 4 tiles" in tiled.notes[0]


def test_without_a_halo_the_seams_show(photo):
    with pytest.raises(AssertionError):
        assert_close(
            in_tiles("denoise", photo, tile=120, halo=0).image, nv.denoise(photo).image, photo
        )


def test_a_volume_with_channels_and_spacing(rng):
    clean = ndimage.gaussian_filter(rng.standard_normal((40, 2, 24, 96)), (2, 0, 4, 4)) > 0
    volume = (1000 * clean + rng.normal(500, 100, clean.shape)).astype(np.uint16)
    options = {"channel_axis": 1, "spacing": (3, 1, 1)}
    tiled = in_tiles("denoise", volume, tile=(20, 24, 48), **options)
    assert tiled.halo[0] < tiled.halo[3] < 48
    assert_close(tiled.image, nv.denoise(volume, **options).image, volume)


def test_deconvolution_shows_no_seams(photo):
    image, psf = ndimage.gaussian_filter(np.hstack([photo, photo])[:40], 1.5), nv.psf.gaussian(1.5)
    # With an unknown boundary the pixels at the frame's edge settle slowly, in the whole image too.
    for boundary, tol in (("reflect", 3e-5), ("unknown", 3e-6)):
        options = {"weight": 0.002, "boundary": boundary, "tol": tol}
        tiled = in_tiles("deconvolve", image, psf, tile=160, **options)
        assert_close(tiled.image, nv.deconvolve(image, psf, **options).image, image)
    wider = in_tiles("deconvolve", image, nv.psf.gaussian(4), 0.002, tile=160)
    assert 160 > wider.halo[1] > tiled.halo[1]
    with pytest.raises(ValueError, match="periodic"):
        in_tiles("deconvolve", image, psf, tile=160, boundary="periodic")


def test_zoom_shows_no_seams(photo):
    tiled = in_tiles("zoom", image := photo[:24], (2, 3), 0.02, tile=80, tol=1e-5)
    assert_close(tiled.image, nv.zoom(image, (2, 3), 0.02, tol=1e-5).image, image)


def test_inpainting_shows_no_seams_and_reports_wide_holes(photo):
    mask = np.zeros(photo.shape, bool)
    mask[20:24, 10:230] = mask[60:72, 114:126] = True
    options = {"method": "huber", "huber": 0.05, "tol": 1e-6, "tile": 120}
    tiled = in_tiles("inpaint", photo, da.from_array(mask, 50), halo=24, **options)
    whole = nv.inpaint(photo, mask, method="huber", huber=0.05, tol=1e-6)
    assert_close(tiled.image, whole.image, photo)
    assert len(tiled.notes) == 1
    narrow = in_tiles("inpaint", photo, mask, halo=8, **options)
    assert narrow.converged
    assert "wider than the halo" in narrow.warnings[0]


@pytest.mark.parametrize("job", ["segment", "reconstruct", "optical_flow", "register"])
def test_every_job_is_lazy_over_batch_axes(job, photo, monkeypatch):
    monkeypatch.setattr("napari_variational.core.tiles.grid._ITEMS_BUDGET", 1)
    frames = np.stack([photo[n : n + 32, 40:80] for n in (0, 30, 60)], axis=1)
    known = np.random.default_rng(1).random((32, 1, 40)) < 0.5
    first, others, options, product = {
        "segment": (frames, [], {"n_labels": 2}, "labels"),
        "reconstruct": (
            fft.dctn(frames, axes=(0, 2), norm="ortho"),
            [known],
            {"domain": "dct"},
            "image",
        ),
        "optical_flow": (frames, [np.roll(frames, 1, 0)], {"quality": "fast"}, "displacement"),
        "register": (frames, [frames[2:]], {"max_displacement": 4}, "displacement"),
    }[job]
    call = getattr(nv, job)
    lazy = getattr(call(da.from_array(first), *others, batch_axes=1, **options), product)
    assert lazy.npartitions == 3
    whole = getattr(call(first, *others, batch_axes=1, **options), product)
    np.testing.assert_allclose(lazy.compute(), whole, atol=1e-4)


@pytest.mark.parametrize("name", ["seeds", "costs", "probabilities", "means"])
def test_lazy_segmentation_takes_every_kind_of_evidence(name, photo):
    image, seeds = photo[40:72, 20:60], np.zeros((32, 40), np.uint8)
    seeds[1, 2:9], seeds[-2, -9:-2] = 3, 7
    shares = np.stack([image, 1 - image]).clip(0.01, 1)
    given = {name: {"seeds": seeds, "means": [0.2, 0.7]}.get(name, shares)}
    lazy = nv.segment(da.from_array(image), **given)
    np.testing.assert_array_equal(lazy.labels.compute(), nv.segment(image, **given).labels)


@given(
    st.permutations(range(4)),
    st.integers(3, 11),
    st.integers(0, 3),
    st.sampled_from(["uint8", "int16", "float64"]),
)
def test_tiles_land_where_they_came_from(order, tile, halo, dtype):
    data = np.random.default_rng(0).integers(0, 99, (2, 5, 7, 13)).astype(dtype).transpose(order)
    roles = {"batch_axes": order.index(0), "channel_axis": order.index(1)}
    tiled = in_tiles("denoise", data, 0, tile=tile, halo=halo, **roles)
    np.testing.assert_array_equal(
        tiled.image.compute(), nv.denoise(data, 0, **roles).image, strict=True
    )


def test_a_huge_array_is_planned_from_a_sample_and_solved_where_it_is_read(photo, monkeypatch):
    monkeypatch.setattr("napari_variational.core.tiles.tiling._SAMPLE", 1 << 16)
    monkeypatch.setattr("napari_variational.core.tiles.tiling.TILE_BYTES", 1e7)
    loaded = []

    def block(block_id=None):
        loaded.append(block_id)
        return photo

    image = da.map_blocks(block, chunks=((200,) * 100, (240,) * 100), meta=np.empty((0, 0), "f4"))
    result = nv.denoise(image)
    assert result.parameters["noise_level"] == pytest.approx(0.05, rel=0.1)
    planning = len(loaded)
    assert result.image[:10, :10].compute().shape == (10, 10)
    assert planning < 300
    assert len(loaded) - planning < 10


def test_zarr_input_missing_tiles_and_an_honest_verdict(photo):
    photo[:, :100] = np.nan
    source = zarr.create_array("a.zarr", data=photo, chunks=(64, 64))
    assert isinstance(nv.denoise(source, 0.05).image, da.Array)
    result = in_tiles("denoise", source, 0.05, tile=(200, 60), halo=8, max_iter=2)
    assert (result.converged, result.iterations) == (False, 2)
    assert "no known pixel" in result.warnings[0]
    with pytest.warns(nv.ConvergenceWarning):
        write("b.tif", result)
    assert np.isnan(read("b.tif").data).any(axis=0).tolist() == [True] * 60 + [False] * 180
    with pytest.raises(ValueError, match="weight must be"):
        nv.denoise(source, -1)


def test_threads_are_shared_out_and_change_nothing(photo, monkeypatch):
    solve, counts = Tile.solve, set()
    monkeypatch.setattr(Tile, "solve", lambda *a: counts.add(thread_count()) or solve(*a))
    for threads in (1, 4):
        with limit_threads(threads):
            write(f"{threads}.zarr", in_tiles("denoise", photo, 0.02, tile=120))
    assert counts == {1}
    np.testing.assert_array_equal(read("1.zarr").data, read("4.zarr").data)


RECIPE, TILES = Recipe("denoise", {"weight": 0.05}), {"tile": 20, "halo": 8}


@pytest.fixture
def expected(photo):
    write("a.ome.zarr", photo)
    return in_tiles("denoise", photo, 0.05, **TILES).image.compute()


def test_a_killed_run_goes_on_where_it_was(expected, command):
    words = shlex.split("denoise a.ome.zarr -o out --weight 0.05 --tile 20 --halo 8")
    with subprocess.Popen([sys.executable, "-m", "napari_variational", *words]) as process:
        while len(list(Path().glob("out/.*/*/tiles/[0-9]*"))) < 3 and process.poll() is None:
            time.sleep(0.002)
        process.kill()
    assert not Path("out/a.ome.zarr").exists()
    assert "Resumed: " in command(*words, "--verbose")
    np.testing.assert_array_equal(read("out/a.ome.zarr").data, expected)
    assert "1 skipped" in command(*words)
    assert [path.suffix for path in Path("out/.napari-variational").iterdir()] == [".json"]


def test_a_cluster_survives_a_killed_worker(expected, photo, command):
    distributed = pytest.importorskip("distributed")
    with local_cluster(2) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        assert cluster.scheduler_address.startswith("tcp://127.0.0.1:")
        assert set(client.run(signal.getsignal, signal.SIGINT).values()) == {signal.SIG_IGN}
        victims, killed = list(client.run(os.getpid).values())[:1], []

        def kill_one(fraction, _):
            if fraction > 0.2 and victims:
                os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))
                killed.append(fraction)

        how = {"scheduler": cluster.scheduler_address, "on_progress": kill_one, **TILES}
        (outcome,) = nv.batch.run(RECIPE, "a.ome.zarr", "b.ome.zarr", **how)
        assert outcome.converged, outcome.error
        assert killed[0] < 0.9
        np.testing.assert_array_equal(read("b.ome.zarr").data, expected)
        lazy = in_tiles("denoise", da.from_array(photo[:40], 30), 0.05, **TILES)
        np.testing.assert_array_equal(client.compute(lazy.image[:20]).result(), expected[:20])


def test_a_cluster_that_is_gone_fails_the_files(photo):
    distributed = pytest.importorskip("distributed")
    np.save("a.npy", photo)
    with local_cluster(0) as cluster:
        client = distributed.Client(cluster, set_as_default=False)
        client.close()
        (outcome,) = nv.batch.run(RECIPE, "a.npy", "b.npy", scheduler=client)
    assert outcome.status == "failed"
    assert "connection to the cluster is closed" in outcome.error
    assert not Path("b.npy").exists()


def test_workers_take_a_folder_file_by_file(photo, command):
    pytest.importorskip("distributed")
    np.save("a.npy", photo)
    Path("b.npy").write_text("no array")
    printed = command("denoise", ".", "-o", "out", "--weight", 0.05, "--workers", 1, code=1)
    assert "b.npy: FAILED" in printed
    np.testing.assert_array_equal(np.load("out/a.npy"), nv.denoise(photo, 0.05).image)
