"""A user's program: what it computes with stated energies, and the files that it stores.

``python tests/released/program.py FOLDER``, run on a release, makes that release's fixtures.
"""

import os
import shutil
import sys
from pathlib import Path

import numpy as np

import napari_variational as nv
from napari_variational.cli import main

_Y, _X = np.indices((20, 24))
IMAGE = np.rint(
    100 + 60 * (np.hypot(_Y - 9, _X - 13) < 6) + np.random.default_rng(0).normal(0, 6, _Y.shape)
)
IMAGE[:2], IMAGE[14, 4] = 0, 900  # a stated energy keeps these
STACK = np.stack([IMAGE, IMAGE[::-1], IMAGE[:, ::-1]]).astype("f4")
SCALE = 0.5, 0.2, 0.2
PICTURES = "imagej.tif", "stack.ome.tif", "plain.zarr", "stack.ome.zarr"


def results():
    psf, hole = nv.psf.gaussian(1, 2), (abs(_Y - 12) < 2) & (abs(_X - 7) < 3)
    return {
        "denoise": nv.denoise(IMAGE, 5, tol=1e-7).image,
        "bounded": nv.denoise(IMAGE, sigma=6, tol=1e-7).image,
        "impulse": nv.denoise(
            IMAGE, 0.4, noise="impulse", regularizer="huber", huber=9, tol=1e-7
        ).image,
        "poisson": nv.denoise(IMAGE, 0.05, noise="poisson", gain=1, offset=-5, tol=1e-7).image,
        "deconvolve": nv.deconvolve(IMAGE, psf, 20, boundary="reflect", tol=1e-6).image,
        "zoom": nv.zoom(IMAGE, 2, 5, tol=1e-4).image,
        "inpaint": nv.inpaint(IMAGE, hole, method="huber", huber=20, tol=1e-7).image,
        "segment": nv.segment(IMAGE, None, 500, means=[100, 160], tol=1e-6).labels,
    }


def store():
    np.savez_compressed("results.npz", **{name: v.astype("f4") for name, v in results().items()})
    for name in PICTURES:
        nv.batch.write(name, nv.batch.Picture(STACK, "ZYX", SCALE, ("um",) * 3))
    main(
        [
            "denoise",
            "imagej.tif",
            "-o",
            "denoised.tif",
            "--weight",
            "5",
            "--summary",
            "summary.json",
        ]
    )
    summary = Path("summary.json")  # without the folder that it was made in
    summary.write_text(summary.read_text().replace(f"{Path.cwd()}/", ""))
    shutil.rmtree(".napari-variational")


if __name__ == "__main__":
    os.chdir(Path(sys.argv[1]))
    store()
