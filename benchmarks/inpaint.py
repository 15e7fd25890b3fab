"""Inpainting: the cost of one stroke on a small and a large image, and curvelets against TV."""

import time

import numpy as np
from skimage import data, draw, morphology

import napari_variational as nv


def least_seconds(work, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def stroke_seconds(side):
    """For a stroke 10 pixels wide and 140 long, less one copy of the image."""
    stroke = np.zeros((512, 512), bool)
    stroke[draw.line(200, 200, 300, 300)] = True
    image = np.tile(data.camera().astype(np.float32), (side // 512,) * 2)
    mask = np.pad(morphology.dilation(stroke, morphology.disk(5)), (0, side - 512))
    return least_seconds(lambda: nv.inpaint(image, mask, grain=True)) - least_seconds(image.copy)


def lost_lines():
    clean = data.astronaut()[:256, 100:356].astype(np.float32) / 255
    is_lost = np.random.default_rng(0).permutation(256) >= 256 // 5
    mask = np.broadcast_to(is_lost[:, None], clean.shape[:2])
    for method in ("tv", "curvelet", "auto"):
        fill = nv.inpaint(clean, mask, method=method, channel_axis=-1).image
        psnr = -10 * np.log10(np.mean((fill - clean)[mask] ** 2))
        print(f"80 % lost lines, {method}: {psnr:.2f} dB")


if __name__ == "__main__":
    small, large = stroke_seconds(512), stroke_seconds(4096)
    print(f"One stroke: {small:.3f} s on 512², {large:.3f} s on 4096², ratio {large / small:.2f}")
    lost_lines()
