"""Every job and its main methods, with a way to call each on any image."""

import inspect
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytest
from scipy import fft, ndimage
from skimage import data

import napari_variational as nv

SCENE = ndimage.gaussian_filter(data.coins()[20:, 20:].astype(float), 1)[::2, ::2]
IDS = (7, 300)
_ANSWERS = {
    "segment": "labels",
    "optical_flow": "displacement",
    "register": "displacement",
    "stabilize": "displacement",
}


def picture(shape=(29, 31), seed=0):
    """A coin, or a row or stack of it, in noisy whole numbers that every type can hold."""
    rows, columns = (1, *shape)[-2:]
    plane = SCENE[4 : 4 + rows, :columns] if len(shape) > 1 else SCENE[17, :columns]
    return np.rint(plane + np.random.default_rng(seed).normal(0, 3, shape)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Case:
    """A job with some options. Rounding may move a pixel of its answer by ``slack``."""

    name: str
    slack: float
    options: dict

    def __str__(self):
        return "-".join(map(str, [self.name, *self.options.values()]))

    @property
    def job(self):
        return getattr(nv, self.name)

    @property
    def answer(self):
        return _ANSWERS.get(self.name, "image")

    def arguments(self, image=None, channel_axis=None, batch_axes=()):
        """The job's arrays for an image, by default `picture`. Axes count from the front."""
        image = picture() if image is None else image
        space = [a for a in range(image.ndim) if a != channel_axis and a not in batch_axes]
        grid = np.indices(image.shape)
        places = [grid[a] / image.shape[a] for a in space]
        middle = np.all([(place >= 0.4) & (place < 0.6) for place in places], axis=0)
        if self.name == "deconvolve":
            return [image, 1 + np.indices((3,) * len(space)).sum(axis=0) % 3 + np.eye(3)[0]]
        if self.name == "inpaint":
            return [image, middle | ((places[0] > 0.9) & (places[-1] < 0.2))]
        if self.name == "segment" and "n_labels" not in self.options:
            centre = np.all([grid[a] == image.shape[a] // 2 for a in space], axis=0)
            seeds = np.select([middle | centre, places[0] == 0], IDS[::-1])
            return [image, seeds if channel_axis is None else seeds.take(0, channel_axis)]
        if self.name == "reconstruct":
            transform = fft.dctn if self.options["domain"] == "dct" else fft.fftn
            values = transform(image.astype(float), axes=space, norm="ortho")
            single = np.complex64 if np.iscomplexobj(values) else np.float32
            return [values if is_double(image) else values.astype(single), sum(places) < 0.65]
        if self.answer == "displacement":
            return [image, np.roll(image, 1, axis=space[0])]
        return [image]

    def keywords(self):
        """The arrays by their names."""
        return dict(zip(inspect.signature(self.job).parameters, self.arguments(), strict=False))

    def run(self, arrays=None, **options):
        return self.job(*(arrays or self.arguments()), **{**self.options, **options})

    def iterate(self, arrays=None, **options):
        return self.job.iterate(*(arrays or self.arguments()), **{**self.options, **options})

    def solve(self, arrays=None, **options):
        return getattr(self.run(arrays, **options), self.answer)

    @cached_property
    def usual(self):
        """The result on `picture`, which tests share and must not change."""
        return self.run()

    @property
    def expected(self):
        return getattr(self.usual, self.answer)

    def assert_same(self, found, expected, unit=1):
        """The same but for rounding. Of labels, a share of ``slack`` may differ."""
        assert found.shape == expected.shape
        if self.answer == "labels":
            assert np.mean(found != expected) <= self.slack
        else:
            np.testing.assert_allclose(found, expected, rtol=0, atol=self.slack * unit)

    def assert_alike(self, found, expected):
        """As alike as two solves that each stop at their tolerance."""
        assert found.shape == expected.shape
        if self.answer == "labels":
            assert np.mean(found != expected) < 0.01
        else:
            scale = 1 if self.answer == "displacement" else picture().std()
            assert np.abs(found - expected).mean() < 0.02 * scale


class SeriesCase(Case):
    """`stabilize` on a series of the two images of a pair. Its answer is that of the second."""

    def keywords(self):
        return {"series": np.stack(self.arguments())}

    def run(self, arrays=None, **options):
        result = self._call(self.job, arrays, options)
        return replace(result, displacement=result.displacement[:, 1], warped=result.warped[1])

    def iterate(self, arrays=None, **options):
        return self._call(self.job.iterate, arrays, options)

    def _call(self, form, arrays, options):
        arrays = arrays or self.arguments()
        stack = np.ma.stack if np.ma.isMaskedArray(arrays[0]) else np.stack
        for name in ("channel_axis", "batch_axes"):
            if options.get(name) not in (None, ()):
                options[name] = (options[name] + (np.array(options[name]) >= 0)).tolist()
        return form(stack(arrays), **{**self.options, **options})


def is_double(array):
    return array.dtype.kind == "f" and array.dtype.itemsize == 8


JOBS = [
    Case("denoise", 0.02, {}),
    Case("deconvolve", 0.2, {}),
    Case("zoom", 0.2, {"factor": 2}),
    Case("reconstruct", 0.2, {"domain": "dct"}),
    Case("inpaint", 0.1, {}),
    Case("segment", 0.004, {}),
    Case("optical_flow", 0.002, {}),
    Case("register", 0.03, {}),
]

SERIES = SeriesCase("stabilize", 0.03, {})
WITH_SERIES = [*JOBS, SERIES]

METHODS = [
    *JOBS,
    Case("denoise", 0.05, {"regularizer": "huber"}),
    Case("denoise", 0.05, {"regularizer": "tgv"}),
    Case("denoise", 0.05, {"noise": "impulse"}),
    Case("denoise", 0.05, {"noise": "poisson"}),
    Case("deconvolve", 0.2, {"noise": "poisson"}),
    Case("deconvolve", 0.2, {"boundary": "periodic"}),
    Case("reconstruct", 0.2, {"domain": "fourier", "prior": "wavelet"}),
    Case("inpaint", 0.1, {"method": "huber"}),
    Case("inpaint", 0.2, {"method": "dct"}),
    Case("inpaint", 0.1, {"method": "patches"}),
    Case("segment", 0.004, {"n_labels": 3}),
    Case("optical_flow", 0.02, {"quality": "fast"}),
    Case("register", 0.03, {"method": "convex"}),
]


def each(cases, *, but=()):
    """Run a test on each case, but for those of the named jobs."""
    return pytest.mark.parametrize("case", [c for c in cases if c.name not in but], ids=str)
