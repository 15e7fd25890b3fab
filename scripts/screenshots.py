"""Use each panel on its sample, through napari's menus, and save pictures of the window."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data, draw
from stage import Stage
from tutorials import TUTORIALS

FOLDER = Path(__file__).parents[1] / "docs" / "images"
SCENES = {
    "denoise": ("dim_nuclei", "Denoise"),
    "deconvolve": ("shaken_photo", "Deconvolve"),
    "zoom": ("coarse_photo", "Zoom"),
    "reconstruct": ("radial_phantom", "Reconstruct"),
    "inpaint": ("scratches", "Inpaint"),
    "segment": ("photo_with_seeds", "Segment"),
    "optical-flow": ("moving_sequence", "Optical flow"),
    "register": ("bent_cells", "Register"),
    "stabilize": ("drifting_series", "Stabilize"),
    "inspect": ("bent_cells", "Register"),
    "compare": ("noisy_photo", "Compare algorithms"),
}
STROKES = (
    (1, 290, 130, 470, 210),
    (1, 260, 480, 120, 490),
    (2, 60, 40, 190, 200),
    (2, 220, 330, 200, 430),
)


def still(stage, name, folder):
    sample, title = SCENES[name]
    stage.open_sample(sample)
    panel = stage.open_panel(title)
    if name == "optical-flow":
        panel.arrow_length.number = 3
    if name == "compare":  # the rates show only after some hundred iterations
        stage.viewer.layers[0].data = stage.viewer.layers[0].data[64:320, 128:384]
        stage.viewer.reset_view()
        panel.form.set_options({"tolerances": (1e-2, 1e-4, 1e-6), "max_seconds": 10.0})
    words = stage.run(panel)
    if name == "compare":
        panel.race.save_svg(folder / "rates.svg", "distance")
    if name == "inspect":
        stage.viewer.window.remove_dock_widget(panel)
        panel = stage.open_panel("Inspect displacement")
        panel.form.picture.value, panel.form.moment.value = "overlay", "before"
        words = stage.settle(panel)
    print(f"{title}: {words}")
    return stage.picture()


def micrograph(stage):
    """A real section, which comes with scikit-image, and four strokes on it."""
    stage.clear()
    stage.viewer.add_image(data.immunohistochemistry(), name="colon")
    seeds = np.zeros((512, 512), np.uint8)
    for label, *ends in STROKES:
        seeds[draw.line(*ends)] = label
    stage.viewer.add_labels(ndimage.maximum_filter(seeds, 5), name="colon seeds", opacity=1)
    print(stage.run(stage.open_panel("Segment")))
    return stage.picture()


def tour(stage):
    stage.open_sample("brick_hole")
    stage.viewer.layers.pop()
    panel = stage.open_panel("Inpaint")
    panel.form.set_options({"method": "patches"})
    panel.new_mask.native.click()
    stage.viewer.layers.selection.active.brush_size = 76
    stage.film(900)
    stage.film_stroke(panel, [(158, 130), (150, 150), (142, 170)])

    stage.open_sample("photo_with_seeds")
    seeds = stage.viewer.layers[-1]
    seeds.data = seeds.data * (seeds.data != 9)
    panel = stage.open_panel("Segment")
    stage.film(700)
    stage.run(panel)
    stage.film(900)
    stage.viewer.layers.selection.active = seeds
    seeds.mode, seeds.selected_label, seeds.brush_size = "paint", 9, 6
    stage.film_stroke(panel, [(140, 230), (145, 285), (150, 340)])

    stage.open_sample("bent_cells")
    panel = stage.open_panel("Register")
    stage.film(800)
    stage.run(panel)
    stage.film(1800)
    return zip(*stage.frames, strict=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*SCENES, *TUTORIALS, "micrograph", "tour"])
    parser.add_argument("--check", action="store_true", help="run, but keep no picture")
    options = parser.parse_args()
    stage = Stage()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) if options.check else FOLDER
        folder.mkdir(exist_ok=True)
        for name in options.names:
            if name == "tour":
                (first, *rest), times = tour(stage)
                first.save(folder / "tour.webp", append_images=rest, duration=times, quality=80)
            elif name == "micrograph":
                micrograph(stage).save(folder / "micrograph.webp", quality=85)
            elif name in TUTORIALS:
                for step in TUTORIALS[name](stage, Path(scratch)):
                    small = stage.picture().resize((1024, 576), Image.LANCZOS)
                    small.save(folder / f"{name}-{step}.webp", quality=80)
            else:
                still(stage, name, folder).save(folder / f"{name}.webp", quality=85)
    stage.viewer.close()


if __name__ == "__main__":
    main()
