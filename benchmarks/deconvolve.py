"""Deconvolution, zooming and reconstruction against their peers, and the memory of a stack."""

import argparse
import time
import tracemalloc
from pathlib import Path

import drawn_blurs
import numpy as np
import tifffile
from drawn_cases import add_seeds
from scipy import fft
from skimage import data, io, restoration, transform

import napari_variational as nv
from napari_variational.arrays.layout import read_layout
from napari_variational.restoration.point_spread import prepare_kernel
from napari_variational.restoration.reconstruction import (
    Domain,
    back_projection,
    radial_lines,
    sampling_mask,
)
from napari_variational.samples.restoration import radial_phantom

RICHARDSON_LUCY_ITERATIONS = 2000


def relative_error(estimate, truth):
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def psnr(estimate, truth):
    return float(-10 * np.log10(np.mean((estimate - truth) ** 2)))


def pictures(folder):
    if folder is None:
        return {name: getattr(data, name)() / np.float32(255) for name in ("camera", "moon")}
    paths = sorted((folder / "classic").glob("*.png"))
    return {path.stem: io.imread(path) / np.float32(255) for path in paths}


def best_richardson_lucy(image, kernel, truth):
    """The least error, and its iteration count, with a periodic boundary."""
    places = [(np.arange(k) - k // 2) % n for k, n in zip(kernel.shape, image.shape, strict=True)]
    wrapped = np.zeros_like(image)
    np.add.at(wrapped, np.ix_(*places), kernel / kernel.sum())
    transfer = fft.rfftn(wrapped)
    estimate, errors = np.full_like(image, image.mean()), []
    for _ in range(RICHARDSON_LUCY_ITERATIONS):
        blurred = fft.irfftn(fft.rfftn(estimate) * transfer, image.shape)
        ratio = image / np.maximum(blurred, 1e-6)
        estimate *= fft.irfftn(fft.rfftn(ratio) * transfer.conj(), image.shape)
        estimate[estimate < 1e-12] = 0  # denormal numbers are slow
        errors.append(relative_error(estimate, truth))
    return min(errors), int(np.argmin(errors)) + 1


def bars(folder, seeds):
    """The published stack, and its truth blurred again by exactly the PSF, with shot noise."""
    if folder is None:
        return
    truth, image, psf = (
        tifffile.imread(folder / f"microscopy/epfl_bars_{part}.tif")
        for part in ("truth", "blurred", "psf")
    )
    truth = truth * (image.sum() / truth.sum())
    exact = fft.irfftn(fft.rfftn(truth) * fft.rfftn(fft.ifftshift(psf / psf.sum())), truth.shape)
    again = [20 * np.float32(np.random.default_rng(s).poisson(exact.clip(0) / 20)) for s in seeds]
    cases = {
        "as published": ([image], False),
        "recentred": ([image], True),
        "exact": (again, False),
    }
    for name, (stacks, recentre) in cases.items():
        kernel = prepare_kernel(psf, read_layout(image.shape), recentre=recentre).values[0]
        options = {"noise": "poisson", "boundary": "periodic", "recentre": recentre}
        ours = [relative_error(nv.deconvolve(s, psf, **options).image, truth) for s in stacks]
        peer, count = np.mean([best_richardson_lucy(s, kernel, truth) for s in stacks], axis=0)
        print(
            f"bars, {name}: relative error {np.mean(ours):.3f}; "
            f"Richardson-Lucy {peer:.3f} in {count:.0f} iterations"
        )


def blind(seeds):
    """The gain over the input with no PSF and with the true one, on drawn scenes."""
    draws = [drawn_blurs.blurred(seed) for seed in seeds]
    for name in draws[0]:
        cases = [case for groups in draws for case in groups[name]]
        gains = [
            [drawn_blurs.gain(nv.deconvolve(image, p).image, image, truth) for p in (None, psf)]
            for image, psf, truth in cases
        ]
        ours, told = np.transpose(gains)
        print(
            f"{name}: {ours.mean():.2f} dB, {ours.sum() / told.sum():.0%} of the true PSF's; "
            f"at worst {ours.min():+.2f} dB"
        )


def glare(seeds):
    """The error on an object that is 30 to 1000 times as bright as the rest."""
    leads = []
    for image, psf, truth, where in (case for s in seeds for case in drawn_blurs.glaring(s)):
        light = np.pad(image - 100, 16, "reflect").clip(1e-3)
        peer = 100 + restoration.richardson_lucy(light, psf, 10, clip=False)[16:-16, 16:-16]
        ours = nv.deconvolve(image, psf).image
        leads.append(drawn_blurs.gain(ours[where], peer[where], truth[where]))
    print(
        f"bright object: {np.mean(leads):+.1f} dB over 10 Richardson-Lucy iterations, "
        f"at worst {min(leads):+.1f} dB"
    )


def zoom(folder):
    for name, picture in pictures(folder).items():
        coarse = transform.downscale_local_mean(picture, 4)
        peer = psnr(transform.resize(coarse, picture.shape, order=3, mode="symmetric"), picture)
        ours = psnr(nv.zoom(coarse, 4).image, picture)
        print(f"zoom by 4, {name}: {ours:.2f} dB, {ours - peer:+.2f} dB over bicubic")


def reconstruct(folder):
    phantom = radial_phantom()[0][0]
    photo = pictures(folder).get("cameraman")
    if photo is None:
        photo = transform.downscale_local_mean(pictures(None)["camera"], 2)
    fourier, bands = (Domain(n, read_layout((256, 256))) for n in ("fourier", "undecimated-haar"))
    cases = {
        "phantom from 22 radial lines": (phantom, fourier, radial_lines(phantom.shape, 22)),
        "photo from 1 % of undecimated Haar": (photo, bands, sampling_mask(bands, "random", 0.01)),
    }
    for name, (truth, domain, known) in cases.items():
        values = domain.coefficients(truth, truth.dtype)
        start = time.perf_counter()
        result = nv.reconstruct(values, known, domain=domain.name)
        seconds = time.perf_counter() - start
        plain = relative_error(back_projection(domain, values, known), truth)
        print(
            f"{name}: relative error {relative_error(result.image, truth):.2g} in "
            f"{result.iterations} iterations, {seconds:.1f} s; back-projection {plain:.2g}"
        )


def memory(_):
    """Two iterations and a check of convergence reach the peak."""
    stack = np.random.default_rng(0).random((64, 512, 512), np.float32)
    psf = nv.psf.gaussian((2, 1.5, 1.5))
    padded = [fft.next_fast_len(n, real=True) for n in np.add(stack.shape, psf.shape) - 1]
    for noise in ("gaussian", "poisson"):
        options = {"noise": noise, "tol": 1e9, "max_iter": 2}
        nv.deconvolve(stack[:8, :8, :8], psf, 0.01, **options)
        tracemalloc.start()
        nv.deconvolve(stack, psf, 0.01, **options)
        copies = tracemalloc.get_traced_memory()[1] / (4 * np.prod(padded))
        tracemalloc.stop()
        print(f"64 x 512 x 512, {noise}: {copies:.1f} float32 copies of the padded volume")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (bars, blind, glare, zoom, reconstruct, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder with classic/ and microscopy/")
    parser.add_argument("--only", choices=list(parts))
    add_seeds(parser)
    arguments = parser.parse_args()
    given = dict.fromkeys(("blind", "glare"), (arguments.seeds,))
    given["bars"] = arguments.data, arguments.seeds
    for key in [arguments.only] if arguments.only else parts:
        parts[key](*given.get(key, [arguments.data]))
