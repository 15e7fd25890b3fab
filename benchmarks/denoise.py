"""How denoising scales with the image, what memory it takes, and what each model costs."""

import time
import tracemalloc

import numpy as np
from skimage import data
from skimage.restoration import denoise_tv_chambolle

import napari_variational as nv

WEIGHT = 0.074


def noisy_photo(side):
    clean = np.tile(data.camera() / 255, (side // 512, side // 512))
    return (clean + np.random.default_rng(0).normal(0, 20 / 255, clean.shape)).astype(np.float32)


def timed(call, repeats):
    """The median seconds of a call that has run before, and its result."""
    result, seconds = call(), []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def nanoseconds(image, weight, repeats, **options):
    seconds, result = timed(lambda: nv.denoise(image, weight, **options), repeats)
    return seconds / result.iterations / image.size * 1e9, result


def peak_copies(call, image):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / image.nbytes


def main():
    small, large = noisy_photo(512), noisy_photo(4096)
    (quick, _), (slow, _) = nanoseconds(small, WEIGHT, 21), nanoseconds(large, WEIGHT, 3)
    print(f"ns a pixel and iteration: {quick:.2f} at 512, {slow:.2f} at 4096: {slow / quick:.2f}x")

    ours = peak_copies(lambda: nv.denoise(large), large)
    peer = peak_copies(lambda: denoise_tv_chambolle(large, WEIGHT, max_num_iter=2), large)
    print(f"peak extra memory at 4096, in copies of the image: {ours:.1f}; scikit-image {peer:.1f}")

    seconds, _ = timed(lambda: denoise_tv_chambolle(small, WEIGHT, eps=0, max_num_iter=50), 3)
    peer = seconds / 50 / small.size * 1e9
    models = {
        "gaussian, tv": (small, WEIGHT, {}),
        "gaussian, huber": (small, WEIGHT, {"regularizer": "huber", "huber": 0.01}),
        "gaussian, tgv": (small, WEIGHT, {"regularizer": "tgv"}),
        "gaussian, tv, 3 channels": (np.stack([small] * 3), WEIGHT, {"channel_axis": 0}),
        "noise bound, tv": (small, None, {"sigma": 20 / 255}),
        "impulse, tv": (small, 0.6, {"noise": "impulse"}),
        "poisson, tv": (small, 0.1, {"noise": "poisson", "gain": 1, "offset": -0.5}),
    }
    for name, (image, weight, options) in models.items():
        cost, result = nanoseconds(image, weight, 5, **options)
        print(f"{name:26}{result.iterations:5} iterations at {cost / peer:.2f} of scikit-image's")


if __name__ == "__main__":
    main()
