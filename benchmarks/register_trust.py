"""How often `register` calls unrelated images matched, and related ones unmatched.

It prints the evidence that the search finds in each kind of pair, from which the threshold comes,
and the error of bent pairs at several multiples of the chosen stiffness.
"""

import itertools

import numpy as np
from scipy import ndimage
from skimage import color, data

import napari_variational as nv

PHOTOS = ("camera", "coins", "brick", "grass", "moon", "astronaut", "immunohistochemistry", "cell")


def scenes(side, rng):
    for name in PHOTOS:
        image = getattr(data, name)()
        image = color.rgb2gray(image) if image.ndim == 3 else image / 255
        yield ndimage.zoom(image, 1.5 * side / min(image.shape), order=1)
    for size, level in itertools.product((2, 4), (0, 0.3, 0.5)):
        field = ndimage.gaussian_filter(rng.normal(size=(2 * side,) * 2), size)
        yield np.maximum(field / field.max() - level, 0)


def seen(scene, side, rng, field=0.0):
    places = np.indices((side, side)) + side // 4 + field
    return ndimage.map_coordinates(scene, places) + rng.normal(0, 0.02, (side, side))


def evidence(result):
    return result._warm._kinds["searched"][()][1].agreement.evidence


def report(name, results):
    low, middle, high = np.quantile([evidence(result) for result in results], (0, 0.5, 1))
    matched = sum(result.matched for result in results)
    print(
        f"{name}: {matched} of {len(results)} matched; evidence {low:.1f}, {middle:.1f}, {high:.1f}"
    )


def main():
    rng = np.random.default_rng(0)
    for side in (72, 200):
        first, second = list(scenes(side, rng)), list(scenes(side, rng))
        pairs = [*zip(first, second[1:], strict=False), *zip(first[8:], second[8:], strict=True)]
        others = [nv.register(seen(a, side, rng), seen(b, side, rng)) for a, b in pairs]
        report(f"{side} pixels, unrelated", others)
        field = ndimage.gaussian_filter(rng.normal(size=(2, side, side)), (0, 25, 25), mode="wrap")
        field = 2 * field / np.linalg.norm(field, axis=0).mean() + 3
        bent = [(np.sin(5 * seen(a, side, rng, field)), seen(a, side, rng)) for a in first]
        for weight in (0.1, 1, 10):
            results = [nv.register(*pair, weight, model="deformable") for pair in bent]
            errors = [np.linalg.norm(r.displacement - field, axis=0).mean() for r in results]
            report(f"  restained, stiffness x {weight}, error {np.median(errors):.2f}", results)


if __name__ == "__main__":
    main()
