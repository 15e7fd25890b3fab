"""The papers' tables of iteration counts, ours beside the printed ones, as Markdown.

    python benchmarks/paper_tables.py --data DIR

DIR holds cameraman.png (256 x 256), barbara.png and boat.png (512 x 512). Without it, pictures
from scikit-image stand in, and only the ranking and the rates compare. All tables together take
about ten minutes; name some to run only those.
"""

import argparse
import itertools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import skimage

from napari_variational import convex as cx
from napari_variational.algorithms import Algorithm, primal_dual, splitting
from napari_variational.algorithms import dual as gradient_projection
from napari_variational.algorithms.catalogue import find_algorithm, generated, with_rule
from napari_variational.convex.functions.simple import WithRidge

NORM = math.sqrt(8)
# Counts are exact up to here, and then to half a percent, which saves most of the checks.
EXACT = 4000


@dataclass
class Row:
    label: str
    algorithm: str | Algorithm
    printed: tuple  # a count for each tolerance, or the paper's words
    problem: cx.Problem
    start: np.ndarray
    error: Callable = lambda method: method.measure().gap


def count_iterations(row, tolerances, most):
    """The first iteration within each tolerance. Counts printed above ``most`` are not run."""
    numbers = [n if isinstance(n, int) else 0 for n in row.printed]
    goals = [tol for tol, n in zip(tolerances, numbers, strict=True) if n <= most]
    limit = min(max(3 * max((n for n in numbers if n <= most), default=0), 3000), 3 * most // 2)
    method = find_algorithm(row.algorithm, row.problem).start(
        row.problem, row.problem.start(row.start)
    )
    found, count = [], 0
    while len(found) < len(goals) and count < limit:
        steps = 1 if count < EXACT else count // 200
        method.advance(steps)
        count += steps
        error = row.error(method)
        found += [count for tol in goals[len(found) :] if error <= tol]
    missed = [f"over {limit}"] * (len(goals) - len(found))
    return found + missed + ["not run"] * (len(tolerances) - len(goals))


def picture(data, name):
    """Grey values from 0 to 255."""
    if data is not None:
        return skimage.io.imread(data / f"{name}.png").astype(float)
    if name == "cameraman":
        return skimage.transform.downscale_local_mean(skimage.data.camera(), 2)
    return (skimage.data.brick() if name == "barbara" else skimage.data.camera()).astype(float)


def noisy(clean, sigma):
    return clean + np.random.default_rng(0).normal(0, sigma, clean.shape)


def imnoise(clean):
    """MATLAB's Gaussian noise of variance 0.01, which clips."""
    return np.clip(noisy(clean, 25.5), 0, 255).round()


def regularised(g, weight, balance=0.1, **norm):
    terms = [(cx.GroupNorm(weight, **norm), cx.Gradient(g.target.shape))]
    return cx.Problem(g, terms, balance=balance)


def rof(image, lam, **options):
    """The papers' energy over lambda: their primal steps grow by lambda, their dual ones shrink."""
    return regularised(cx.SquaredDistance(image), 1 / lam, **options)


def fixed(sigma, tau, theta):
    return with_rule("fixed", "", lambda _: itertools.repeat((sigma, tau, theta)))


def admm(penalty):
    return generated("admm", "", partial(splitting.admm, penalty=penalty))


def settled(problem, image, algorithm, count):
    method = find_algorithm(algorithm).start(problem, problem.start(image))
    method.advance(count)
    return method


def distance_to(problem, image, algorithm="pdhg-adaptive", count=20_000):
    best = cache(lambda: settled(problem, image, algorithm, count).x)
    return lambda method: math.sqrt(np.mean((method.x - best()) ** 2))


def excess_energy(problem, image, algorithm, count):
    least = cache(lambda: settled(problem, image, algorithm, count).measure().energy)
    return lambda method: problem.energy(method.x) / least() - 1


def zhu_3(name, lam, printed, data):
    image = noisy(picture(data, name), 20)
    problem = rof(image, lam)
    bounded = regularised(cx.NoiseBall(image, 20 * math.sqrt(image.size)), 1.0)

    def penalised_gap(method):
        """The gap over the penalised form's energy: the printed counts fit this measure."""
        gap, variation = method.measure()
        dual = variation / (1 + gap)
        return (variation - dual) / (dual + lam / 2 * 20**2 * image.size)

    return [
        Row("`chambolle`", "chambolle", printed[0], problem, image),
        Row("`pdhg-adaptive`", "pdhg-adaptive", printed[1], problem, image),
        Row(
            "`pdhg-adaptive`, constrained",
            "pdhg-adaptive",
            printed[2],
            bounded,
            image,
            penalised_gap,
        ),
        Row("`cgm`", "cgm", printed[3], problem, image),
    ]


def zhu_4_2(data):
    def cyclic(cycle):
        return generated("cyclic", "", partial(gradient_projection.gpbb_monotone, cycle=cycle))

    def halved_gap(method):
        """``(P - D) / (|P| + |D|)``: the measure that reconciles this table with table 5.2."""
        gap = method.measure().gap
        return gap / (2 + gap)

    image = imnoise(picture(data, "cameraman"))
    rows = {
        "chambolle": (27, 164, 815, 15911),
        "gpcl": (32, 112, 540, 11434),
        "gpls": (20, 132, 575, 12892),
        "gpbb-m": (20, 124, 576, 11776),
        "GPBB-M(2)": (20, 72, 245, 4377),
        "GPBB-M(3)": (20, 77, 345, 3522),
        "gpbb-cyclic": (17, 47, 162, 1766),
        "gpbb-nm": (16, 48, 178, 2802),
        "gpabb": (16, 47, 168, 1865),
        "sqpbb": (14, 41, 152, 2653),
        "cgm": (6, 10, 13, 19),
    }
    unnamed = {"GPBB-M(2)": cyclic(2), "GPBB-M(3)": cyclic(3)}
    return [
        Row(n if n in unnamed else f"`{n}`", unnamed.get(n, n), printed, problem, image, halved_gap)
        for problem in [rof(image, 0.045)]
        for n, printed in rows.items()
    ]


def zhu_coordinates(lam, axes, rows, data):
    image = imnoise(picture(data, "cameraman"))
    problem = rof(image, lam, axes=axes)
    return [Row(f"`{name}`", name, printed, problem, image) for name, printed in rows.items()]


def esser_2_1(data):
    def row(size, printed):
        """Generated squares of five sizes. The energy is TV + beta L1, divided by beta."""
        image, beta, alpha = np.zeros((size, size)), 38.4 / size, 1.28 / size
        for corner, side, value in zip(
            (2, 6, 12, 21, 36), (2, 4, 7, 13, 24), (255, 120, 255, 180, 220), strict=True
        ):
            span = slice(corner * size // 64, (corner + side) * size // 64)
            image[span, span] = value
        terms = [
            (cx.GroupNorm(1 / beta), cx.Gradient(image.shape)),
            (cx.AbsoluteDistance(image), cx.Identity(image.shape)),
        ]
        last = [np.inf] * 3

        def largest_change(method):
            """A multiplier's change over the penalty is its constraint's residual."""
            now = [method.x, *(part * beta / alpha for part in method.y)]
            change = max(np.abs(a - b).max() for a, b in zip(now, last, strict=True))
            last[:] = now
            return change

        problem, label = cx.Problem(cx.Zero(), terms), f"`admm`, {size} x {size}"
        return Row(label, admm(alpha / beta), (printed,), problem, image, largest_change)

    return [row(64, 40), row(128, 51), row(256, 136), row(512, 359)]


def esser_3_1(data):
    lam, image = 0.053, noisy(picture(data, "cameraman"), 20)
    rows = [
        ("`pdhg-adaptive`", "pdhg-adaptive", (14, 70, 310)),
        ("`pdhgmu-adaptive`", "pdhgmu-adaptive", (19, 92, 365)),
        ("`pdhgmp-adaptive`", "pdhgmp-adaptive", (19, 92, 365)),
    ]
    for name, alpha, delta, printed in [
        ("arrow-hurwicz", 5, 0.025, (31, 404, 8209)),
        ("arrow-hurwicz", 1, 0.125, (51, 173, 1732)),
        ("arrow-hurwicz", 0.2, 0.624, (167, 383, 899)),
        ("pdhgmu", 5, 0.025, (21, 394, 8041)),
        ("pdhgmu", 1, 0.125, (38, 123, 1768)),
        ("pdhgmu", 0.2, 0.624, (162, 355, 627)),
        ("arrow-hurwicz", 5, 0.1, (22, 108, 2121)),
        ("arrow-hurwicz", 1, 0.5, (39, 123, 430)),
        ("arrow-hurwicz", 0.2, 2.5, (164, 363, 742)),
        ("pdhgmu", 5, 0.1, ("unstable",) * 3),
        ("pdhgmu", 1, 0.5, ("unstable",) * 3),
        ("pdhgmu", 0.2, 2.5, ("unstable",) * 3),
    ]:
        steps = fixed(delta / lam, alpha * lam, float(name == "pdhgmu"))
        rows.append((f"`{name}`, steps {alpha} and {delta}", steps, printed))
    rows.append(("`gpcl`", "gpcl", (48, 750, 15860)))
    for delta, printed in {
        0.025: (17, 388, 7951),
        0.125: (22, 100, 1804),
        0.624: (97, 270, 569),
    }.items():
        rows.append((f"`admm`, penalty {delta}", admm(delta / lam), printed))
    return [Row(*row, rof(image, lam), image) for row in rows]


def chambolle_pock_1(lam, sigma, printed, data):
    image = noisy(picture(data, "cameraman") / 255, sigma)
    problem = rof(image, lam, balance=0.01 * lam * NORM)
    algorithms = {
        "chambolle-pock-1": None,
        "chambolle-pock-2": with_rule(
            "", "", partial(primal_dual.accelerated_steps, tau=lam / NORM)
        ),
        "chambolle-pock-4": None,
        "ahmod": with_rule("", "", partial(primal_dual.ahmod_steps, tau=0.02 * lam)),
        "pdhg-adaptive": None,
        "fista": None,
        "nesterov": None,
        "admm": admm(20 / lam),
        "gpcl": None,
        "chambolle": None,
    }
    error = distance_to(problem, image)
    return [
        Row(f"`{name}`", algorithm or name, counts, problem, image, error)
        for (name, algorithm), counts in zip(algorithms.items(), printed, strict=True)
    ]


def chambolle_pock_2(data):
    lam, image, rng = 1.5, picture(data, "cameraman") / 255, np.random.default_rng(0)
    image = np.where(rng.random(image.shape) < 0.25, rng.integers(0, 2, image.shape), image)
    problem = partial(regularised, cx.AbsoluteDistance(image), 1 / lam)
    usual = problem(balance=0.02 * lam * NORM)
    error = excess_energy(usual, image, "chambolle-pock-1", 20_000)
    return [
        Row("`chambolle-pock-1`", "chambolle-pock-1", (187, 421), usual, image, error),
        Row("`admm`", admm(10 / lam), (385, 916), usual, image, error),
        Row("`extragradient`", "extragradient", (2462, 8736), problem(balance=lam), image, error),
        Row("`nesterov-smoothed`", "nesterov-smoothed", (2406, 15538), usual, image, error),
    ]


def chambolle_pock_3(data):
    image = noisy(picture(data, "cameraman") / 255, 0.1)
    problem = rof(image, 5, huber=0.05)
    error = distance_to(problem, image, "chambolle-pock-3", 1000)
    rows = {"chambolle-pock-3": 187, "nesterov-restarted": 248}
    return [Row(f"`{n}`", n, (printed,), problem, image, error) for n, printed in rows.items()]


def slides(data):
    """They print no counts and no parameters. Half the pixels are missing; the energy is E / 20."""
    image = picture(data, "cameraman")[::2, ::2] / 255
    known = np.random.default_rng(0).random(image.shape) < 0.5
    lam, eps, beta = 20, 0.05, 0.1
    g = WithRidge(cx.SquaredDistance(image, known=known), 2 * beta / lam)
    terms = [(cx.GroupNorm(1 / lam, (), huber=eps), cx.Gradient(image.shape))]
    problem, start = cx.Problem(g, terms, balance=2), image * known
    error = excess_energy(problem, start, "chambolle-pock-3", 1500)
    names = {
        "P-GD": "gradient-descent",
        "P-PG": "proximal-gradient",
        "D-GP": "gradient-projection-dual",
        "D-PG": "proximal-gradient-dual",
        "P-PDHG": "chambolle-pock-1",
        "D-PDHG": "pdhg-dual",
        "P-GP-PDHG": "graph-pdhg",
        "D-GP-PDHG": "graph-pdhg-dual",
        "P-ADMM": "admm",
        "D-ADMM": "admm-dual",
        "P-PDHG at a linear rate": "chambolle-pock-3",
    }
    return [Row(f"`{n}`, {k}", n, (None,) * 3, problem, start, error) for k, n in names.items()]


FAILED = 100_000  # Chambolle and Pock's dash: not within this many iterations
GAPS, COARSE = (1e-2, 1e-4, 1e-6), (1e-2, 1e-3, 1e-4)
# fmt: off
TABLES = {
    "zhu-3.1": ("Zhu 3.1: ROF, cameraman", "gap", GAPS, partial(
        zhu_3, "cameraman", 0.053, [(45, 1213, 22597), (14, 73, 328), (14, 70, 308), (6, 14, 19)])),
    "zhu-3.2": ("Zhu 3.2: ROF, barbara", "gap", GAPS, partial(
        zhu_3, "barbara", 0.037,
        [(141, 3083, 47935), (25, 117, 541), (24, 113, 519), (7, 15, 23)])),
    "zhu-3.3": ("Zhu 3.3: ROF, boat", "gap", GAPS, partial(
        zhu_3, "boat", 0.049, [(61, 1218, 22235), (16, 72, 320), (16, 71, 316), (7, 14, 20)])),
    "zhu-4.2": ("Zhu 4.2: gradient projection, cameraman", "gap", (*COARSE, 1e-6), zhu_4_2),
    "zhu-5.2": ("Zhu 5.2: coordinate descent, cameraman", "gap", COARSE, partial(
        zhu_coordinates, 0.045, (0,), {"chambolle": (47, 276, 1285), "bcd": (14, 66, 278)})),
    "zhu-5.5": ("Zhu 5.5: anisotropic, cameraman", "gap", COARSE, partial(
        zhu_coordinates, 0.05, (), {"chambolle": (63, 345, 1279), "bcd": (8, 41, 150)})),
    "zhu-6.2": ("Zhu 6.2: V-cycles, cameraman", "gap", COARSE, partial(
        zhu_coordinates, 0.05, (), {"multilevel": (2, 8, 29), "bcd": (8, 41, 150)})),
    "esser-2.1": ("Esser 2.1: TV-L1, generated squares", "change", (0.5,), esser_2_1),
    "esser-3.1": ("Esser 3.1: ROF, cameraman", "gap", GAPS, esser_3_1),
    "cp-1a": ("Chambolle-Pock 1: ROF, lambda 16", "error", (1e-4, 1e-6), partial(
        chambolle_pock_1, 16, 0.05,
        [(214, 19544), (108, 937), (124, 1221), (64, 498), (65, 634), (107, 999), (106, 1213),
         (284, 25584), (620, 58804), (1396, FAILED)])),
    "cp-1b": ("Chambolle-Pock 1: ROF, lambda 8", "error", (1e-4, 1e-6), partial(
        chambolle_pock_1, 8, 0.1,
        [(309, 24505), (174, 1479), (200, 1890), (122, 805), (105, 1001), (173, 1540), (174, 1963),
         (414, 33917), (1621, FAILED), (3658, FAILED)])),
    "cp-2": ("Chambolle-Pock 2: TV-L1", "energy", (1e-4, 1e-5), chambolle_pock_2),
    "cp-3": ("Chambolle-Pock 3: Huber-ROF", "error", (1e-15,), chambolle_pock_3),
    "slides": ("The slides' race: Huber inpainting", "energy", GAPS, slides),
}
# fmt: on


def cell(ours, printed):
    words = f"over {FAILED}" if printed == FAILED else printed
    return f"{ours}" if printed is None else f"{ours} ({words})"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"some of: {', '.join(TABLES)}")
    parser.add_argument("--data", type=Path, help="the folder of the classic pictures")
    parser.add_argument("--keep", type=Path, help="a file of finished rows, to carry on from")
    parser.add_argument(
        "--most",
        type=int,
        default=10_000,
        help="skip cells printed with more iterations",
    )
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"there is no table {', '.join(sorted(unknown))}")
    kept = json.loads(options.keep.read_text()) if options.keep and options.keep.exists() else {}
    for name in options.tables or TABLES:
        title, measure, tolerances, rows = TABLES[name]
        print(f"### {title}\n\n| Algorithm |", *(f"{measure} {tol:.0e} |" for tol in tolerances))
        print("|---|" + "--:|" * len(tolerances))
        for row in rows(options.data):
            if (key := f"{name} {row.label} {options.most} {options.data is not None}") not in kept:
                kept[key] = count_iterations(row, tolerances, options.most)
                if options.keep:
                    options.keep.write_text(json.dumps(kept))
            cells = map(cell, kept[key], row.printed)
            print(f"| {row.label} |", *(f"{text} |" for text in cells), flush=True)
        print()


if __name__ == "__main__":
    main()
