"""Fit the constants of ``match="structure"`` to generated scenes, one constant at a time.

The score is the mean logarithm of the endpoint error: half from layered scenes, half from
micrographs with and without flaws. No real pair has a say; flow.py checks the outcome on those.
"""

import sys
from dataclasses import asdict, replace

import numpy as np
from layered_scenes import FLAWS, layered, tissue

import napari_variational as nv
from napari_variational.motion.flow import structure

_SHARES = ("margin", "shift_margin", "expected")  # these lie between 0 and 1


def score(sets):
    logs = [[np.log(_error(*case)) for case in cases] for cases in sets]
    return np.mean([np.mean(part) for part in logs]), np.exp([np.mean(p) for p in logs]).round(3)


def _error(reference, moving, truth, chosen):
    found = nv.optical_flow(reference, moving, **chosen).displacement
    return np.linalg.norm(found - truth, axis=0).mean()


def _with_choices(case):
    chosen = nv.optical_flow(*case[:2]).parameters
    return *case, chosen | {"mask_unusable": False, "tol": 0.01}


def main():
    flawed = [tissue(10 + n, 128, flaw) for n, flaw in enumerate([None, *FLAWS] * 2)]
    sets = [list(map(_with_choices, cases)) for cases in (map(layered, range(10)), flawed)]
    best = score(sets)
    print("start", *best, flush=True)
    for name in sys.argv[1:] or asdict(structure.CONSTANTS):
        for factor in (1.7, 1 / 1.7):
            kept = structure.CONSTANTS
            value = getattr(kept, name)
            value = 1 - (1 - value) * factor if name in _SHARES else value * factor
            structure.CONSTANTS = replace(kept, **{name: round(value, 3)})
            trial = score(sets)
            print(name, round(value, 3), *trial, flush=True)
            if trial[0] < best[0] - 0.003:
                best = trial
                break
            structure.CONSTANTS = kept
    print(structure.CONSTANTS)


if __name__ == "__main__":
    main()
