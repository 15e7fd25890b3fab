"""Scorecard jobs on registration as its users meet it. Run them with scorecard.py.

Every contender returns a displacement `d`, such that `moving[x + d[x]]` matches `reference[x]`.
"""

import contextlib
import itertools
import tempfile
import zlib
from functools import partial
from importlib import import_module as load

import numpy as np
import skimage as ski
import tifffile
from PIL import Image
from scipy import fft
from scipy import ndimage as ndi
from scipy.io import loadmat

OURS = "napari_variational"
nv = partial(load, OURS)
cv2 = partial(load, "cv2")


def read(path, mode="L"):
    return np.asarray(Image.open(path).convert(mode))


def grey(image):
    return np.float32(image.mean(-1) if image.ndim == 3 and image.shape[-1] == 3 else image)


def unit(image):
    low, high = np.percentile(image, (0.2, 99.8))
    return np.float32(np.clip((image - low) / (high - low), 0, 1))


def shrink(image, factor):
    """Return the image, smaller by `factor` if that is over 1, and the factor along each axis."""
    size = np.rint(np.array(image.shape[:2]) / max(factor, 1)).astype(int)
    small = ski.transform.resize(image, size, preserve_range=True, order=1)
    return small.astype(np.float32), image.shape[:2] / size


def sample(image, places, order=3):
    return ndi.map_coordinates(np.float32(image), places, order=order, mode="nearest")


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def linear(matrix, shift, shape):
    """The displacement of `x -> matrix @ x + shift`."""
    grid = np.indices(shape, float)
    return np.tensordot(matrix, grid, 1) + np.reshape(shift, (2, 1, 1)) - grid


def about_centre(matrix, shift, shape):
    centre = (np.array(shape) - 1) / 2
    return linear(matrix, centre - matrix @ centre + shift, shape)


def bend(shape, size, reach, rng):
    """A smooth random displacement whose mean length is `size`."""
    field = ndi.gaussian_filter(rng.normal(size=(2, *shape)), (0, reach, reach), mode="wrap")
    return size * field / np.linalg.norm(field, axis=0).mean()


def within(field, shape):
    places = np.indices(field.shape[1:]) + field
    return ((places >= 0) & (places <= np.reshape(shape, (2, 1, 1)) - 1)).all(0)


def tissue(image):
    """Where the image shows something: near its brighter parts."""
    smooth = ndi.gaussian_filter(unit(image), 2)
    return ndi.binary_dilation(smooth > 0.5 * ski.filters.threshold_otsu(smooth), iterations=3)


def endpoint_error(field, truth, where, most=np.inf):
    return min(np.linalg.norm(field - truth, axis=0)[where].mean(), most)


def unmoved(a, b):
    return np.zeros((grey(a).ndim, *grey(a).shape))


# The peers.


def elastix(a, b, stages, grid=32, spacing=None, steps=250, levels=4):
    """Its default maps (mutual information), with the grid and pyramid set for the job."""
    itk = load("itk")
    images = [itk.image_from_array(np.ascontiguousarray(grey(x))) for x in (a, b)]
    spacing = np.ones(images[0].ndim) if spacing is None else np.array(spacing)
    for image in images:
        image.SetSpacing(spacing[::-1].tolist())
    maps = itk.ParameterObject.New()
    for stage in stages:
        depth = 3 if stage == "bspline" else levels
        settings = maps.GetDefaultParameterMap(stage, depth, float(grid))
        settings["MaximumNumberOfIterations"] = [str(steps)]
        settings["AutomaticTransformInitialization"] = ["true"]
        settings["RequiredRatioOfValidSamples"] = ["0.05"]
        settings["WriteResultImage"] = ["false"]
        settings["Metric"] = ["AdvancedMattesMutualInformation"]
        settings["Registration"] = ["MultiResolutionRegistration"]
        if stage == "bspline":
            settings["Transform"] = ["RecursiveBSplineTransform"]
            settings["GridSpacingSchedule"] = ["4", "2", "1"]
            settings["MaximumNumberOfIterations"] = [str(2 * steps)]
        maps.AddParameterMap(settings)
    try:
        _, found = itk.elastix_registration_method(*images, parameter_object=maps)
    except RuntimeError:  # the images have slid off each other
        return unmoved(a, b)
    with tempfile.TemporaryDirectory() as folder:
        field = itk.transformix_deformation_field(images[1], found, output_directory=folder)
    return np.moveaxis(itk.array_from_image(field)[..., ::-1] / spacing, -1, 0)


def search(a, b, angles):
    """The rotation and shift that best align the edges, whatever their sign; on small images."""
    factor = max(max(a.shape[:2]) / 128, 1)

    def edges(image):
        dy, dx = (ndi.gaussian_filter(image, 0.8, order) for order in ((1, 0), (0, 1)))
        power = dy**2 + dx**2
        return np.complex64((dy + 1j * dx) ** 2 / (power + np.median(power) + 1e-3 * power.mean()))

    (small_a, step_a), (small_b, step_b) = shrink(grey(a), factor), shrink(grey(b), factor)
    size = [fft.next_fast_len(m + n) for m, n in zip(small_a.shape, small_b.shape, strict=False)]
    spectrum, edges_a = fft.fft2(edges(small_b), size), edges(small_a)
    grid, centre, best = np.indices(small_a.shape), (np.array(small_a.shape) - 1) / 2, (-np.inf,)
    for angle in angles:
        places = grid + about_centre(rotation(-angle), 0, small_a.shape)
        rotated = ndi.map_coordinates(edges_a, places, order=1) * np.complex64(np.exp(2j * angle))
        match = fft.ifft2(spectrum * fft.fft2(rotated, size).conj()).real
        match -= ndi.uniform_filter(match, 15, mode="wrap")  # a sharp peak, not a broad one
        peak = np.array(np.unravel_index(match.argmax(), size))
        best = max(best, (match.max(), angle, *np.where(peak < small_b.shape, peak, peak - size)))
    matrix = rotation(best[1])
    shift = (centre + best[2:] + 0.5) * step_b - 0.5 - matrix @ ((centre + 0.5) * step_a - 0.5)
    return matrix, shift


def from_start(a, b, start, refine):
    """Resample the moving image by a linear map, refine the rest, and join the two."""
    (matrix, shift), grid = start, np.indices(a.shape[:2])
    first = linear(matrix, shift, a.shape[:2])
    rest = refine(grey(a), sample(grey(b), grid + first), within(first, b.shape[:2]))
    return first + np.tensordot(matrix, rest, 1)


def ecc(a, b, known=None, model="EUCLIDEAN"):
    """OpenCV's enhanced correlation, from coarse to fine."""
    warp = np.eye(2, 3, dtype=np.float32)
    a, b = unit(a), unit(b)
    mask = np.ones(b.shape, np.uint8) if known is None else np.uint8(known)
    for level in (2, 1):
        small = [ndi.gaussian_filter(x, level / 2)[::level, ::level].copy() for x in (a, b)]
        scale = np.float32([1, 1, level])
        with contextlib.suppress(cv2().error):
            kind, inside = getattr(cv2(), f"MOTION_{model}"), mask[::level, ::level].copy()
            found = cv2().findTransformECC(*small, warp / scale, kind, (3, 50, 1e-5), inside, 3)
            warp = found[1] * scale
    return linear(warp[::-1, 1::-1], warp[::-1, 2], a.shape)


def sift(a, b, model=ski.transform.EuclideanTransform):
    """SIFT and RANSAC, as in Fiji's stack alignment."""
    found = []
    for image in (a, b):
        image = np.uint8(255 * unit(ndi.gaussian_filter(grey(image), 0.7)))
        found.append(cv2().SIFT_create(contrastThreshold=0.01).detectAndCompute(image, None))
    (p, marks_p), (q, marks_q) = found
    pairs = cv2().BFMatcher().knnMatch(marks_p, marks_q, k=2) if min(len(p), len(q)) > 1 else []
    pairs = [
        (p[m.queryIdx].pt, q[m.trainIdx].pt) for m, n in pairs if m.distance < 0.9 * n.distance
    ]
    if len(pairs) < 4:
        return np.eye(2), np.zeros(2)
    p, q = np.float32(pairs)[..., ::-1].swapaxes(0, 1).copy()
    fit = cv2().estimateAffine2D if model is ski.transform.AffineTransform else None
    matrix, good = (fit or cv2().estimateAffinePartial2D)(p, q, maxIters=20000)
    if matrix is None or good.sum() < 4:
        return np.eye(2), np.zeros(2)
    final = model.from_estimate(p[good[:, 0] > 0], q[good[:, 0] > 0])
    return (final.params[:2, :2], final.params[:2, 2]) if final else (np.eye(2), np.zeros(2))


def stackreg(a, b, model="RIGID_BODY"):
    tool = load("pystackreg").StackReg
    matrix = tool(getattr(tool, model)).register(unit(a), unit(b))
    return linear(matrix[1::-1, 1::-1], matrix[1::-1, 2], a.shape)


SMALL_ANGLES, ALL_ANGLES = np.radians(np.arange(-21, 22, 3)), np.radians(np.arange(-180, 180, 3))


def searched(method, angles):
    return lambda a, b: from_start(a, b, search(a, b, angles), method)


def flattened(method):
    """First take out the shading, and the black surround of a round field of view."""

    def flat(image):
        image = np.float32(image[..., 1])
        lit = ndi.binary_fill_holes(ndi.gaussian_filter(image, 1) > 0.3 * np.median(image))
        lit = np.float32(ndi.binary_erosion(lit, iterations=8, border_value=1))
        mean = ndi.gaussian_filter(image * lit, 12) / ndi.gaussian_filter(lit, 12).clip(1e-3)
        return lit * ndi.gaussian_filter(lit * (image - mean), 1)

    return lambda a, b: method(flat(a), flat(b))


# The jobs.


def _channels(data):
    """Pairs that show one field in two ways, and are known to be aligned."""
    pairs = []
    for path in sorted((data / "modalities").iterdir()):
        if path.is_dir():
            pairs.append([np.pad(read(path / f"{x}.png"), 40) for x in "ab"])
        else:
            image = tifffile.imread(path)
            pairs.append(np.moveaxis(image, np.argmin(image.shape), 0)[:2])
    stained = read(min(data.glob("landmarks/*/[Hh][Ee].jpg")), "RGB")
    pairs.append([ski.color.rgb2hed(stained)[..., 0], stained[..., 1]])  # as DAPI to bright field
    return [[shrink(x, min(x.shape) / 340)[0] for x in pair] for pair in pairs]


def modalities(data, rng):
    """Mean error in pixels on tissue (10 is lost); two stains, deformed, rotated and shifted."""
    cases = []
    for first, second in _channels(data):
        moving = second[24:-24, 24:-24][:, :380]
        for angle, shift in ((0.02, 4), (0.17, 16)):
            sign, shape = rng.choice([-1, 1], 3), moving.shape
            truth = about_centre(rotation(angle * sign[0]), shift * sign[1:], shape)
            truth += bend(shape, 3, 40, rng)
            reference = sample(first, np.indices(shape) + truth + 24)
            where = tissue(reference) & within(truth, shape)
            score = partial(endpoint_error, truth=truth, where=where, most=10)
            cases.append(((reference, moving), score))

    def splines(a, b, _):
        return elastix(a, b, ["bspline"], grid=40)

    return cases, {
        OURS: lambda a, b: nv().register(a, b).displacement,
        'the same, match="gradient"': lambda a, b: (
            nv().register(a, b, match="gradient").displacement
        ),
        "nothing done": unmoved,
        "elastix rigid, B-spline": partial(elastix, stages=["rigid", "bspline"], grid=40),
        "search over rotations, then elastix": searched(splines, SMALL_ANGLES),
    }


def _marked(data):
    """Pairs of (colour image, landmarks as rows and columns)."""

    def section(path):
        image = read(path, "RGB")
        points = np.loadtxt(path.with_suffix(".csv"), delimiter=",", skiprows=1)[:, :0:-1]
        return image, points / (10 if points.max() > max(image.shape) else 1)  # marked at 10 times

    pairs = []
    for path in sorted((data / "landmarks").iterdir()):
        if path.is_dir():
            pairs += itertools.combinations(map(section, sorted(path.glob("*.jpg"))), 2)
        else:
            file = loadmat(path, simplify_cells=True)
            p, q = (file["Landmarks"][key][:, ::-1] - 1.0 for key in ("LMfix", "LMmov"))
            pairs.append(((file["I_fix"], p), (file["I_move"], q)))
    return pairs


def _misses(field, p, q, spacing=1):
    moved = p + np.transpose([sample(part, p.T, order=1) for part in field])
    return np.linalg.norm((moved - q) * spacing, axis=1)


def landmarks(data, rng):
    """Median landmark error, in % of the diagonal; restained sections, then retinas."""
    cases = []
    for (a, p), (b, q) in _marked(data):
        (a, step_a), (b, step_b) = (shrink(x, max(a.shape) / 600) for x in (a, b))
        p, q = (p[: len(q)] + 0.5) / step_a - 0.5, (q[: len(p)] + 0.5) / step_b - 0.5

        def score(field, p=p, q=q):
            return 100 * np.median(_misses(field, p, q)) / np.hypot(*field.shape[1:])

        cases.append(((np.uint8(a.round()), np.uint8(b.round())), score))

    def splines(a, b, _):
        return elastix(a, b, ["affine", "bspline"], grid=64, steps=200, levels=2)

    return cases, {
        OURS: lambda a, b: nv().register(a, b, channel_axis=-1).displacement,
        "nothing done": unmoved,
        "elastix rigid, affine, B-spline": (
            partial(elastix, stages=["rigid", "affine", "bspline"], grid=64)
        ),
        "flattened, search over rotations, then elastix": flattened(
            searched(splines, SMALL_ANGLES)
        ),
    }


def _fields(data):
    return sorted((data / "fluorescence").iterdir())


def _busiest(image, size, margin):
    """The corner of the square with the most tissue, at least `margin` from the border."""
    inside = slice(margin + size // 2, -margin - size // 2)
    busy = ndi.uniform_filter(np.float32(tissue(image)), size)[inside, inside]
    return np.unravel_index(busy.argmax(), busy.shape) + np.array(margin)


def _aligned(data):
    """Aligned pairs: noisy frames of one field, two stains, and neighbouring sections."""
    pairs = []
    for folder in _fields(data):
        y, x = _busiest(read(folder / "truth.png"), 224, 80) - 80
        pairs.append([read(folder / f"raw_{n}.png")[y : y + 384, x : x + 384] for n in (1, 2)])
    pairs += _channels(data)[:4]
    for folder in sorted((data / "serial").iterdir()):
        pairs += 2 * [[shrink(read(folder / f"{x}.png"), 1.5)[0] for x in "ab"]]
    return pairs


def _sections(data):
    """Whole restained sections, small, aligned by the rigid fit to their landmarks."""
    for (a, p), (b, q) in _marked(data)[:2]:
        fit = ski.transform.EuclideanTransform.from_estimate(p[: len(q)], q[: len(p)]).params
        places = np.indices(a.shape[:2]) + linear(fit[:2, :2], fit[:2, 2], a.shape[:2])
        b = ndi.map_coordinates(grey(b), places, order=1, cval=np.percentile(b, 90))
        small = [shrink(x, max(b.shape) / 240)[0] for x in (grey(a), b)]
        yield [np.pad(x, 80, constant_values=np.percentile(x, 90)) for x in small]


def _views(pairs, matrices, rng, size=224):
    """A square of each image: the first through the matrix, the second up to 80 pixels away."""
    cases = []
    for n, ((first, second), matrix) in enumerate(zip(pairs, matrices, strict=False)):
        room, shape = (np.array(second.shape) - size) // 2, (size, size)
        away = rotation(rng.uniform(0, 2 * np.pi))[0] * (20, 50, 80)[n % 3]
        corner = room + np.clip(away, -room, room).astype(int)
        moving = np.float32(second[corner[0] :, corner[1] :][:size, :size])
        truth = about_centre(matrix, room - corner + rng.uniform(-0.5, 0.5, 2), shape)
        reference = sample(first, np.indices(shape) + truth + corner.reshape(2, 1, 1))
        score = partial(endpoint_error, truth=truth, where=within(truth, shape), most=10)
        cases.append(((reference, moving), score))
    return cases


def rigid(data, rng):
    """Mean error in pixels (10 is lost); any rotation, overlap down to a half."""
    pairs = [*_aligned(data), *_sections(data)]
    angles = [
        (2, 160, 20, 100, 45, 175, 70)[n % 7] * rng.choice([-1, 1]) for n in range(len(pairs))
    ]

    def polish(a, b, _):
        return elastix(a, b, ["rigid"], levels=2)

    return _views(pairs, map(rotation, np.radians(angles)), rng), {
        OURS: lambda a, b: nv().register(a, b, model="rigid").displacement,
        "the same, the plain call": lambda a, b: nv().register(a, b).displacement,
        "pystackreg": stackreg,
        "elastix rigid": partial(elastix, stages=["rigid"]),
        "SIFT, RANSAC, then OpenCV ECC": lambda a, b: from_start(a, b, sift(a, b), ecc),
        "search over rotations, then elastix": searched(polish, ALL_ANGLES),
    }


def affine(data, rng):
    """Mean error in pixels (10 is lost); rotation to 15 degrees, stretch and shear to 10 %."""
    pairs, model = _aligned(data), ski.transform.AffineTransform
    maps = [rotation(rng.uniform(-0.26, 0.26)) + rng.uniform(-0.1, 0.1, (2, 2)) for _ in pairs]

    def polish(a, b, _):
        return elastix(a, b, ["affine"], levels=3)

    return _views(pairs, maps, rng), {
        OURS: lambda a, b: nv().register(a, b, model="affine").displacement,
        "the same, the plain call": lambda a, b: nv().register(a, b).displacement,
        "pystackreg": partial(stackreg, model="AFFINE"),
        "elastix rigid, affine": partial(elastix, stages=["rigid", "affine"]),
        "SIFT, RANSAC, then OpenCV ECC": (
            lambda a, b: from_start(a, b, sift(a, b, model), partial(ecc, model="AFFINE"))
        ),
        "search over rotations, then elastix": searched(polish, SMALL_ANGLES),
    }


def _film(folder, bent, light, rng, count=16, size=192):
    """A real field that drifts, jerks, bends, bleaches and flashes, with its own noise."""
    clean = np.float32(read(folder / "truth.png"))
    order = np.argsort(ndi.gaussian_filter(clean, 0.7), None)
    noise = np.array([(read(p) - clean).flat[order] for p in sorted(folder.glob("raw_*.png"))])
    clean = ndi.gaussian_filter(clean, 0.7)
    levels, dark, shape = clean.flat[order], np.percentile(clean, 0.5), (size, size)
    grid = np.indices(shape) + _busiest(clean, size, 32).reshape(2, 1, 1)
    cells = grid.reshape(2, -1).T[rng.choice(size**2, 12)]
    flashes, drift, frames, motion = np.zeros(12), np.zeros(2), [], []
    for t in range(count):
        drift += rng.normal(0.3, 0.7, 2)
        field = (drift + rng.normal(0, 6 if t % 5 == 3 else 1, 2)).reshape(2, 1, 1)
        rows = bend((size, 1), bent / 2, 20, rng)  # the scan takes time: rows move on their own
        motion.append(field + rows + bend(shape, bent, 35, rng))
        flashes = 0.7 * flashes + 1.5 * (rng.random(12) < 0.15)
        away = ((grid + motion[-1] - cells[..., None, None]) ** 2).sum(1)
        gain = light * 0.6 ** (t / count) * (1 + np.tensordot(flashes, np.exp(-away / 128), 1))
        scene = dark + gain * (sample(clean, grid + motion[-1]) - dark)
        alike = np.searchsorted(levels, scene).clip(300, levels.size - 301)  # pixels as bright
        alike += rng.integers(-300, 301, shape)
        frames.append(scene + noise[rng.integers(0, len(noise), shape), alike])
    return np.uint16(np.rint(frames).clip(0)), motion, tissue(clean)[*grid]


def _trembling(field, motion, where):
    """How far the corrected frames still move about their mean, whichever frame is held still."""
    grid, field = np.indices(where.shape), np.moveaxis(field, 1, 0)
    left = np.array(
        [d + [sample(x, grid + d, 1) for x in m] for d, m in zip(field, motion, strict=False)]
    )
    inner = np.s_[16:-16, 16:-16]
    return np.linalg.norm(left - left.mean(0), axis=1)[:, *inner][:, where[inner]].mean()


def _shift(a, b, most=None):
    """Subpixel cross-correlation of lightly smoothed, tapered images."""
    taper = np.outer(*(load("scipy.signal.windows").tukey(n, 0.3) for n in a.shape))
    a, b = (taper * (ndi.gaussian_filter(x, 0.8) - ndi.gaussian_filter(x, 5)) for x in (a, b))
    shift = ski.registration.phase_cross_correlation(b, a, upsample_factor=20, normalization=None)
    return shift[0] if most is None or abs(shift[0]).max() <= most else np.zeros(2)


def _translation(a, b):
    return linear(np.eye(2), _shift(a, b), a.shape)


def _patches(a, b, size=48):
    """A shift for each of overlapping patches, interpolated, as NoRMCorre and suite2p do."""
    starts = [range(0, n - size + 1, size // 2) for n in a.shape]
    boxes = [[np.s_[y : y + size, x : x + size] for x in starts[1]] for y in starts[0]]
    shifts = np.array([[_shift(a[box], b[box], most=5) for box in row] for row in boxes])
    places = (np.indices(a.shape) - (size - 1) / 2) / (size // 2)
    return np.array([sample(part, places, 1) for part in np.moveaxis(shifts, -1, 0)])


def to_template(method, passes=1):
    """Shift the frames onto one, then onto the mean of the others; `method` does the rest."""

    def run(film):
        film, grid = np.float32(film), np.indices(film.shape[1:])
        film /= film.mean((1, 2), keepdims=True)
        shifts = [_shift(film[len(film) // 2], frame) for frame in film]
        fields = None
        for step in [_shift] + passes * [method]:
            still = np.array(
                [ndi.shift(x, -s, mode="reflect") for x, s in zip(film, shifts, strict=False)]
            )
            best = (
                still
                if fields is None
                else np.array([sample(x, grid + d) for x, d in zip(film, fields, strict=False)])
            )
            templates = (best.sum(0) - best) / (len(film) - 1)
            if step is _shift:
                shifts = [_shift(*pair) for pair in zip(templates, film, strict=False)]
            else:
                fields = [
                    step(*pair) + s.reshape(2, 1, 1)
                    for *pair, s in zip(templates, still, shifts, strict=False)
                ]
        return np.stack(fields, 1)

    return run


def series(data, rng):
    """Motion left, in pixels; 16 noisy frames. Two series only drift, four also deform."""
    cases = []
    for folder, kind in zip(
        _fields(data), [(0, 1), (0, 0.25)] + 2 * [(1.5, 1), (1.5, 0.25)], strict=False
    ):
        film, motion, where = _film(folder, *kind, rng)
        cases.append(((film,), partial(_trembling, motion=motion, where=where)))
    return cases, {
        OURS: lambda film: nv().stabilize(film, time_axis=0).displacement,
        "the same, optical flow to the first frame": (
            lambda film: nv().optical_flow(film, time_axis=0, reference_frame=0).displacement
        ),
        "nothing done": lambda film: np.zeros((2, *film.shape)),
        "cross-correlation with a template": to_template(_translation),
        "pystackreg rigid, with a template": to_template(stackreg),
        "OpenCV ECC affine, with a template": to_template(partial(ecc, model="AFFINE")),
        "patchwise shifts, with a template": to_template(_patches, 2),
    }


def _scan(path):
    """A MetaImage volume binned 2 x 2 in its planes, its voxel size, and its landmarks."""
    head, _, body = path.read_bytes().partition(b"ElementDataFile = LOCAL\n")
    head = dict(line.split(" = ") for line in head.decode().splitlines())
    keys = "DimSize", "Offset", "ElementSpacing"
    shape, origin, spacing = (np.array(head[key].split()[::-1], float) for key in keys)
    volume = np.frombuffer(zlib.decompress(body), "<i2").reshape(shape.astype(int))
    points = (np.loadtxt(path.with_suffix(".txt"), skiprows=2)[:, ::-1] - origin) / spacing
    even, bins = volume[:, : volume.shape[1] // 2 * 2, : volume.shape[2] // 2 * 2], (1, 2, 2)
    small = np.float32(ski.transform.downscale_local_mean(even, bins))
    return small, tuple(spacing * bins), (points + 0.5) / bins - 0.5


def volumes(data, rng):
    """Mean miss of landmarks in mm; two scans of a lung, as stored and with the padding as air."""
    cases = []
    for folder in sorted((data / "volumes").iterdir()):
        (a, spacing, p), (b, _, q) = (_scan(folder / f"{x}.mha") for x in "ab")
        inside = (p[:, 2] < a.shape[2]) & (q[:, 2] < b.shape[2])  # the files hold only one lung

        def score(field, p=p[inside], q=q[inside], s=spacing):
            return _misses(field, p, q, s).mean()

        cases += [((a, b, spacing), score), ((a.clip(-1000), b.clip(-1000), spacing), score)]
    return cases, {
        OURS: lambda a, b, spacing: nv().register(a, b, spacing=spacing).displacement,
        "nothing done": lambda a, b, _: unmoved(a, b),
        "elastix affine, B-spline": (
            lambda a, b, spacing: elastix(a, b, ["affine", "bspline"], 12, spacing, levels=3)
        ),
    }


JOBS = (modalities, landmarks, rigid, affine, series, volumes)
