"""``device=``: the CPU's results, few transfers, and clear errors."""

import pickle
import sys
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import scipy.fft
import tifffile
from devices import counting_transfers
from scenes import cells, noisy

import napari_variational as nv
from napari_variational.algorithms.catalogue import find_algorithm
from napari_variational.arrays import devices
from napari_variational.arrays.devices import Device, list_devices
from napari_variational.cli import main
from napari_variational.core.results import Solver

IMAGE = noisy(cells((24, 28), size=3), 0.05)
VOLUME = noisy(cells((6, 10, 12)), 0.05)
HOLE = np.pad(np.ones((4, 5), bool), ((9, 11), (12, 11)))
BANDS = noisy(np.digitize(np.add.outer(np.arange(16), np.arange(18)), [11, 21]) / 2, 0.1)
BANDS[:6, 12:] -= 0.5
KNOWN = np.random.default_rng(0).random(IMAGE.shape) < 0.5
KNOWN[0, 0] = True
CALLS = {
    "denoise": ("denoise", [IMAGE, 0.05], {}),
    "denoise by default": ("denoise", [IMAGE], {}),
    "denoise float64": ("denoise", [IMAGE.astype(float), 0.05], {}),
    "denoise a volume": ("denoise", [VOLUME, 0.05], {"spacing": (2, 1, 1), "regularizer": "huber"}),
    "denoise channels": (
        "denoise",
        [VOLUME[:2], 0.05],
        {"channel_axis": 0, "regularizer": "tgv", "tol": 0.02},
    ),
    "denoise slices": ("denoise", [VOLUME[:2], 0.03], {"batch_axes": 0, "regularizer": "hessian"}),
    "denoise to a bound": ("denoise", [IMAGE], {"sigma": 0.05}),
    "denoise photons": ("denoise", [np.rint(30 * abs(IMAGE)), 0.2], {"noise": "poisson"}),
    "denoise with holes": ("denoise", [np.where(HOLE, np.nan, IMAGE), 0.05], {"tol": 1e-3}),
    "denoise by ADMM": ("denoise", [IMAGE, 0.05], {"algorithm": "admm"}),
    **{
        f"inpaint by {method}": ("inpaint", [IMAGE, HOLE], {"method": method, "tol": 3e-3})
        for method in ("tv", "huber", "tgv", "wavelet", "curvelet", "dct")
    },
    "inpaint and denoise": ("inpaint", [IMAGE, HOLE, 0.05], {"tol": 1e-3}),
    "segment in two": ("segment", [BANDS], {"n_labels": 2}),
    "segment simply": ("segment", [BANDS], {"n_labels": 3, "relaxation": "simple"}),
    "segment tightly": ("segment", [BANDS], {"n_labels": 3, "relaxation": "tight"}),
    **{
        f"reconstruct from {domain}": (
            "reconstruct",
            [transform(IMAGE, norm="ortho"), KNOWN],
            {"domain": domain, "prior": prior, "sigma": sigma},
        )
        for domain, transform, prior, sigma in [
            ("fourier", scipy.fft.fftn, "tv", None),
            ("dct", scipy.fft.dctn, "wavelet", 0.03),
            ("haar", scipy.fft.dctn, "tv", None),
        ]
    },
}


@pytest.mark.parametrize("name", CALLS)
def test_a_job_gives_the_result_of_the_cpu(name, device):
    job, arrays, options = CALLS[name]
    expected = getattr(nv, job)(*arrays, **options)
    with counting_transfers() as seen:
        found = getattr(nv, job)(*arrays, **options, device=device)
    assert seen.up
    assert found.converged
    assert (found.parameters["device"], expected.parameters["device"]) == (device, "cpu")
    if job == "segment":
        np.testing.assert_array_equal(found.labels, expected.labels)
        assert found.lower_bound <= expected.energy * (1 + 1e-5)
        assert found.lower_bound == pytest.approx(expected.lower_bound, rel=3e-3)
    else:
        assert found.image.dtype == expected.image.dtype
        np.testing.assert_allclose(found.image, expected.image, atol=2e-3 * np.ptp(expected.image))


@pytest.mark.filterwarnings("ignore::napari_variational.algorithms.ConvergenceWarning")
@pytest.mark.parametrize(
    "name",
    ["denoise", "denoise to a bound", "inpaint by tgv", "segment tightly", "reconstruct from dct"],
)
def test_more_iterations_move_no_more_arrays_and_only_checks_wait(name, device):
    job, arrays, options = CALLS[name]
    counts = []
    for count in (4, 12):  # both have one check
        with counting_transfers() as seen:
            limits = {"tol": 0, "max_iter": count}
            assert getattr(nv, job)(*arrays, **options | limits, device=device).iterations == count
        counts.append(seen)
    assert counts[0].up == counts[1].up
    assert counts[0].down == counts[1].down
    assert 0 < len(counts[1].down) <= 3
    assert counts[1].scalars <= counts[0].scalars + 2


def test_an_iterate_comes_back_only_when_it_is_shown(device):
    steps = nv.denoise.iterate(IMAGE, 0.05, tol=0, device=device)
    with counting_transfers() as seen:
        now = next(progress for progress in steps if progress.iterations >= 20)
        assert seen.down == []
        shown = now.result().image
        assert seen.down == [IMAGE.size]
    assert 0 < abs(shown - nv.denoise(IMAGE, 0.05).image).max() < 0.01


def test_warm_starts_pass_between_the_cpu_and_a_device(device):
    there = nv.denoise(IMAGE, 0.2, tol=1e-5, device=device)
    here = nv.denoise(IMAGE, 0.2, warm_start=pickle.loads(pickle.dumps(there)))
    again = nv.denoise(IMAGE, 0.2, warm_start=here, device=device)
    assert max(here.iterations, again.iterations) < there.iterations / 2


def test_tiles_follow_the_memory_of_the_device(device, monkeypatch):
    image, counts = da.from_array(noisy(cells((900, 40)), 0.05)), []
    for whole in (1e9, 1e6):
        monkeypatch.setattr(Device, "memory", lambda _, whole=whole: (1e9, whole))
        result = nv.denoise(image, 0.01, device=device)
        counts.append(result.image.npartitions)
    assert counts[0] == 1 < counts[1]
    expected = nv.denoise(np.asarray(image), 0.01).image
    np.testing.assert_allclose(result.image.compute(), expected, atol=2e-3)


def test_the_command_takes_a_device(device, tmp_path, capsys):
    source, target = tmp_path / "in.tif", tmp_path / "out.tif"
    tifffile.imwrite(source, IMAGE)
    words = ["denoise", str(source), "-o", str(target), "--weight", "0.05", "--device"]
    assert main([*words, "cuda:99"]) != 0
    assert "cuda:99" in capsys.readouterr().err
    assert not target.exists()
    with counting_transfers() as seen:
        assert main([*words, device]) == 0
    assert seen.up
    np.testing.assert_allclose(tifffile.imread(target), nv.denoise(IMAGE, 0.05).image, atol=1e-3)


def test_a_recipe_runs_on_another_device_only_if_asked(device, tmp_path):
    source, recipe, target = (tmp_path / name for name in ("in.tif", "recipe.json", "out.tif"))
    tifffile.imwrite(source, IMAGE)
    nv.batch.Recipe("denoise", {"weight": 0.05, "device": "cuda:99"}).save(recipe)
    words = ["run", str(recipe), str(source), "-o", str(target)]
    assert main(words) != 0
    for name in ("cpu", device):
        with counting_transfers() as seen:
            assert main([*words, "--device", name]) == 0
        assert bool(seen.up) == (name == device)
        target.unlink()


def test_a_method_that_stays_on_the_cpu_says_so(device):
    with counting_transfers() as seen:
        result = nv.inpaint(IMAGE, HOLE, method="kriging", device=device)
    assert not seen.up
    assert result.parameters["device"] == "cpu"
    assert any("ran on the CPU" in note for note in result.notes)
    with pytest.raises(ValueError, match="CPU only"):
        nv.denoise.iterate(IMAGE, 0.05, algorithm="cgm", device=device)


@pytest.mark.parametrize("device", ["strict"], indirect=True)
def test_a_tolerance_that_needs_float64_is_explained(device):
    with pytest.warns(nv.ConvergenceWarning):
        result = nv.denoise(IMAGE, 0.05, tol=1e-12, max_iter=20, device=device)
    assert "no float64" in result.warnings[0]


def test_too_little_memory_is_refused_before_anything_is_sent(device, monkeypatch):
    monkeypatch.setattr(Device, "memory", lambda _: (1000, 1e9))
    with (
        counting_transfers() as seen,
        pytest.raises(ValueError, match=f"memory on device '{device}"),
    ):
        nv.denoise(IMAGE, 0.05, device=device)
    assert not seen.up


def test_a_function_that_knows_only_numpy_is_named():
    pytest.importorskip("torch")

    class Homemade(nv.convex.SquaredDistance):
        def prox(self, x, step):
            return super().prox(x, step).astype(x.dtype)

    terms = [(nv.convex.GroupNorm(0.1), nv.convex.Gradient(IMAGE.shape))]
    solver = Solver(find_algorithm("auto"), 1e-3, 10, Device("torch-cpu"))
    with pytest.raises(ValueError, match="Homemade cannot run on device 'torch-cpu'"):
        list(solver.iterate(nv.convex.Problem(Homemade(IMAGE), terms), IMAGE))


def test_memory_that_runs_out_during_a_solve_is_explained(monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.setattr(nv.convex.Gradient, "apply", lambda *_: torch.empty(1 << 60))
    with pytest.raises(ValueError, match="ran out of memory"):
        nv.denoise(IMAGE, 0.05, device="torch-cpu")


@pytest.mark.parametrize("name", ["gpu", "CUDA", "cuda:", "", 0, None])
def test_an_unknown_device_is_refused(name):
    with pytest.raises((ValueError, TypeError), match="device must be"):
        nv.denoise(IMAGE, device=name)


def test_without_pytorch_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    assert list_devices() == {"cpu": "CPU"}
    with pytest.raises(ValueError, match=r"not installed.*\[gpu\]"):
        nv.denoise.iterate(IMAGE, device="cuda")


def test_a_missing_gpu_is_named_with_those_that_are_there(monkeypatch):
    built = SimpleNamespace(is_built=lambda: True)
    torch = SimpleNamespace(
        __version__="2.13",
        cuda=SimpleNamespace(
            is_available=lambda: True, device_count=lambda: 1, get_device_name=lambda _: "Model"
        ),
        backends=SimpleNamespace(
            cuda=built, mps=SimpleNamespace(is_built=lambda: False, is_available=lambda: False)
        ),
    )
    monkeypatch.setattr(devices, "_torch", lambda _: torch)
    assert list_devices() == {"cpu": "CPU", "cuda:0": "Model"}
    with pytest.raises(ValueError, match=r"finds no such GPU\. Choose one of: cpu, cuda:0"):
        Device.named("cuda:1")
    with pytest.raises(ValueError, match="built without support"):
        Device.named("mps")


def test_a_tensor_is_taken_as_an_image_and_the_methods_name_the_device():
    torch = pytest.importorskip("torch")
    result = nv.denoise(torch.tensor(IMAGE, requires_grad=True), 0.05, device="torch-cpu")
    assert isinstance(result.image, np.ndarray)
    assert f"PyTorch {torch.__version__}" in result.methods
