"""Fit a method's ``CONSTANTS`` to drawn cases, or score the method without one of its branches.

    python benchmarks/constants.py METHOD [NAME ...]       fit these constants, or all
    python benchmarks/constants.py METHOD NAME=VALUE ...   score each change by itself

A change counts only if it lowers the mean loss by two standard errors of the paired differences.
Confirm it with another ``--seed`` before you take it.
"""

import argparse
from dataclasses import asdict, replace
from importlib import import_module

import denoise_cases
import drawn_blurs
import drawn_cases
import drawn_cells
import drawn_tracks
import flow_scenes
import inpaint_cases
import misalignment
import numpy as np
import register_cases
import speed_cases
import stabilize_cases

METHODS = {
    "deconvolution": "restoration.deblurring_weight",
    "blur": "psf.blind",
    "blur_spectrum": "psf.spectrum",
    "psf_floor": "restoration.point_spread",
    "denoising": "denoising.refinement",
    "denoising_in_time": "denoising.series",
    "noise": "estimation.noise",
    "bad_pixels": "estimation.plateaus",
    "stripes": "motion.artefacts",
    "self_training": "segmentation.classifier",
    "network": "segmentation.network",
    "lesson": "segmentation.examples",
    "fragments": "segmentation.fragments",
    "specks": "segmentation.objects",
    "scope": "segmentation.scope",
    "inpainting": "inpainting.trial",
    "grain": "inpainting.grain",
    "dust": "inpainting.specks",
    "registration": "motion.registration.refinement",
    "camera": "motion.camera",
    "patches": "motion.registration.patches",
    "flow": "motion.flow.structure",
    "tracking_frames": "motion.stabilization.tracking",
    "lasting": "motion.stabilization.lasting",
    "fixed_pattern": "motion.stabilization.fixed_pattern",
    "speed": "motion.speed",
    "flow_adaptation": "motion.flow.adaptive",
    "flow_evidence": "motion.flow.evidence",
    "flow_validation": "motion.flow.validation",
    "tracking": "tracking.likelihood",
    "misalignment": "fields.agreement",
}
# One of these has a function of the method's name, which draws its cases.
GENERATORS = (
    drawn_cases,
    drawn_blurs,
    drawn_cells,
    drawn_tracks,
    denoise_cases,
    flow_scenes,
    inpaint_cases,
    register_cases,
    misalignment,
    speed_cases,
    stabilize_cases,
)


def neighbours(value):
    """A share that lies near 1 moves by its distance from there."""
    for factor in (1.5, 1 / 1.5):
        moved = 1 - (1 - value) * factor if 0.65 < value < 1 else value * factor
        yield type(value)(round(moved) if isinstance(value, int) else f"{moved:.3g}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("method", choices=METHODS)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    module = import_module(f"napari_variational.{METHODS[options.method]}")
    owner = next(each for each in GENERATORS if hasattr(each, options.method))
    groups = getattr(owner, options.method)(options.seed)

    def losses(constants):
        module.CONSTANTS = constants
        return {name: np.array([case() for case in cases]) for name, cases in groups.items()}

    kept = module.CONSTANTS
    best = losses(kept)
    print("as it is:", *(f"{name} {each.mean():.3f}" for name, each in best.items()), flush=True)
    for name, _, given in (word.partition("=") for word in options.names or asdict(kept)):
        present = getattr(kept, name)
        for value in [type(present)(given)] if given else neighbours(present):
            trial = losses(replace(kept, **{name: value}))
            changes = np.concatenate([trial[group] - best[group] for group in groups])
            mean, error = changes.mean(), changes.std() / np.sqrt(len(changes))
            parts = (f"{group} {np.mean(trial[group] - best[group]):+.3f}" for group in groups)
            print(f"{name}={value}: {mean:+.3f} +- {error:.3f};", *parts, flush=True)
            if not given and mean < -2 * error:
                kept, best = replace(kept, **{name: value}), trial
                break
    print(kept)


if __name__ == "__main__":
    main()
