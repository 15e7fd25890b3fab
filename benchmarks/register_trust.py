"""Score `register`'s verdict on drawn pairs, and fit its two logistic models to them.

    python benchmarks/register_trust.py [--seeds N ...] [--count N]

Fit with ``--seeds 0 --count 150`` or more, and take the scores from other seeds. Errors of 1.5 to 3
pixels are neither right nor wrong.
"""

import argparse
from unittest.mock import patch

import numpy as np
from drawn_cases import add_seeds
from register_cases import draw
from scipy.optimize import minimize
from scipy.special import expit

import napari_variational as nv
from napari_variational.motion import linear, placement
from napari_variational.motion.registration import automatic, verdict


def observe(seed):
    """The errors of the result and of the search, `matched`, and what the verdict was made of."""
    case = draw(seed)
    with patch.object(automatic, "examine", wraps=verdict.examine) as spy:
        result = nv.register(case.reference, case.moving)
    arguments = spy.call_args.args
    found, is_rest = arguments[2:]
    placed = case.error(linear.displacement_of(found.matrix, case.moving.shape))
    share = np.nan if is_rest or "torn" in case.kind else placed / len(case.moving)
    signs = verdict.examine(*arguments)
    return case.error(result.displacement), share, result.matched, found.terms, signs.terms


def logistic(terms, is_right):
    """Weights of greatest likelihood, under a weak prior that keeps them finite."""
    signs, spreads = 2.0 * is_right - 1, terms.std(axis=0)

    def cost(weights):
        return (
            np.logaddexp(0, -signs * (terms @ weights)).sum()
            + np.sum((weights * spreads) ** 2) / 20
        )

    return minimize(cost, np.zeros(terms.shape[1])).x.round(2).tolist()


def report(rows):
    error, share, matched, found, signs = map(np.array, zip(*rows, strict=True))
    right, wrong, known = error < 1.5, error > 3, ~np.isnan(share)
    for name, kind in (("Right", right), ("Wrong", wrong), ("Unrelated", np.isinf(error))):
        print(f"{name}: {matched[kind].sum()} of {kind.sum()} matched")
    chance = expit(signs @ list(vars(verdict.CONSTANTS).values()))
    for low, high in ((0, 0.1), (0.1, 0.75), (0.75, 0.9), (0.9, 1)):
        inside = (right | wrong) & (chance > low) & (chance <= high)
        print(f"Probability {low:.2f} to {high:.2f}: {right[inside].sum()} of {inside.sum()} right")
    print("placement:", placement.Constants(*logistic(found[known], share[known] < 0.07)))
    print("verdict:", verdict.Constants(*logistic(signs[right | wrong], right[right | wrong])))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_seeds(parser)
    parser.add_argument("--count", type=int, default=50, help="pairs for each seed")
    options = parser.parse_args()
    report([observe(10_000 * seed + k) for seed in options.seeds for k in range(options.count)])
