"""What a link is judged by, all learned from the series itself, and the choice among links.

The odds of a link are those against the first object ending and the second being new.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.special import xlogy

from napari_variational._types import Array
from napari_variational.tracking.objects import Objects, Search


@dataclass(frozen=True)
class Constants:
    """``benchmarks/constants.py tracking`` scores them."""

    prior_links: float = 4.0  # how many links a prior is worth
    tail: float = 2.0  # the power by which the prior of a scale falls, away from the typical one
    wild: float = 1.0  # how many of the longest are left out of a fit
    changed: float = 0.05  # the share of links along which a feature changes beyond recognition
    least_rate: float = 0.01  # of objects that end, and of those that are new
    neighbours: int = 10  # whose steps predict that of an object
    straight: float = (
        0.2  # the share of objects that go straight on through a gap, whatever others do
    )
    candidates: int = 8  # for each object
    least_probability: float = 0.2  # of a link that is made
    chance: float = 1.0  # the evidence for each object that unrelated frames may reach
    benefit: float = 4.0  # the log odds that two frames are related, before they are seen
    division_rate: float = 0.01  # for each object and frame, before any is seen
    hidden_rate: float = 0.1  # of mothers that are missed in a frame before they divide
    first_rate: float = 0.1  # that from which the fit of the rate starts
    centre_spread: float = 0.2  # of the centre of two parts, in radii
    daughter_size: float = 0.55  # over that of the mother
    daughter_spread: float = 0.35  # of its logarithm
    sister_spread: float = 0.25  # of the logarithm of the ratio of sisters' sizes
    sister_distance: float = 1.25  # over that at which they would touch
    distance_spread: float = 0.35  # of its logarithm
    fault_spread: float = 0.15  # of the logarithms of the size and the distance of touching parts
    piece_spread: float = 0.8  # of the logarithm of the ratio of two pieces' sizes
    fault_rate: float = 0.3  # of splits and merges; it is high, as they count only in pairs
    temperature: float = 1.25  # divides the log odds that are reported


CONSTANTS = Constants()
_PER_OCTAVE, _OCTAVES = 12, 14
_LENGTHS = 2 ** (np.arange(-_PER_OCTAVE, _PER_OCTAVE * _OCTAVES) / _PER_OCTAVE)
_SCALES = 2 ** (np.arange(2 * _OCTAVES) / 2)
_MESSAGES = 20
FINEST_STEP = 0.25  # pixels


class Spread:
    """The density of a random vector by its length: a mixture of centred Gaussians.

    Their scales are fixed and their shares are fitted, for each group apart, so it takes on the
    width and the tails of the data. With few data it is near ``guess``.
    """

    def __init__(self, finest: float, guess: float, ndim: int = 1, groups: int = 1) -> None:
        self._finest, self._guess, self._ndim, self._groups = finest, guess, ndim, groups
        volumes = (2 * np.pi * (finest * _SCALES) ** 2) ** (ndim / 2)
        self._parts = np.exp(-0.5 * (_LENGTHS / _SCALES[:, None]) ** 2) / volumes[:, None]
        self.typical = guess
        self._table = np.tile(self._prior(guess, 0.5) @ self._parts, (groups, 1))

    def __call__(self, lengths: Array, group: Array | int = 0) -> Array:
        return self._table[group, self._bins(lengths)] + 1e-100

    def over(self, other: "Spread", lengths: Array, group: Array) -> Array:
        """The ratio of two densities, made to fall beyond the typical length."""
        ratios, start = self._table / (other._table + 1e-100), self._bins(np.array(self.typical))
        ratios[:, start:] = np.minimum.accumulate(ratios[:, start:], axis=1)
        return ratios[group, self._bins(lengths)]

    def fit(self, lengths: Array, weights: Array | None = None, group: Array | int = 0) -> "Spread":
        size = len(_LENGTHS)
        flat = np.bincount(group * size + self._bins(lengths), weights, self._groups * size)
        counts = flat.reshape(-1, size).astype(float)
        # The longest are left out, or a wild link would make itself likely.
        counts = np.minimum(counts, (counts[:, ::-1].cumsum(1)[:, ::-1] - CONSTANTS.wild).clip(0))
        logs = np.log(self._finest * np.maximum(_LENGTHS / self._ndim**0.5, 1))
        mean = (counts.sum(0) @ logs + np.log(self._guess)) / (counts.sum() + 1)
        self.typical = float(np.exp(mean))
        centres = np.exp((counts @ logs + mean) / (counts.sum(1) + 1))
        power = CONSTANTS.tail * (counts.sum() + 1) / (counts.sum() + CONSTANTS.prior_links)
        prior = CONSTANTS.prior_links * np.array([self._prior(c, power) for c in centres])
        shares = np.ones_like(prior)
        for _ in range(25):
            shares = prior + shares * ((counts / (shares @ self._parts + 1e-300)) @ self._parts.T)
        self._table = shares / shares.sum(1, keepdims=True) @ self._parts
        return self

    def _prior(self, centre: float, power: float) -> Array:
        shares = np.exp(-power * np.abs(np.log(self._finest * _SCALES / centre)))
        return shares / shares.sum()

    def _bins(self, lengths: Array) -> Array:
        octaves = np.log2(np.maximum(lengths / self._finest, 0.5)) + 1
        return np.minimum(_PER_OCTAVE * octaves + 0.5, len(_LENGTHS) - 1).astype(int)


def length(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


class Likeness:
    """How much likelier a change of size, shape and intensity is along a link than by chance.

    The border cuts objects, so changes there are a group of their own.
    """

    def __init__(self, objects: Objects) -> None:
        self._is_cut = objects.margin == 0
        trace = np.einsum("nii->n", objects.moments)[:, None]
        shape = objects.moments.reshape(len(objects), -1) / trace
        self._features = {"size": np.log(objects.volume)[:, None], "shape": shape}
        if objects.intensity.any():
            self._features["intensity"] = objects.intensity
        first, second = np.random.default_rng(0).integers(len(objects), size=(2, 2000))
        weights = (first != second) * min(len(objects) / len(first), 1.0)
        self._linked = {name: Spread(0.01, 0.1, groups=2) for name in self._features}
        self._chance = {
            name: Spread(0.01, 0.4).fit(self._change(name, first, second), weights)
            for name in self._features
        }

    def _change(self, name: str, first: Array, second: Array) -> Array:
        return length(self._features[name][first] - self._features[name][second])

    def _ratio(self, name: str, first: Array, second: Array) -> Array:
        group = (self._is_cut[first] | self._is_cut[second]).astype(int)
        return self._linked[name].over(self._chance[name], self._change(name, first, second), group)

    def fit(self, first: Array, second: Array, weights: Array) -> "Likeness":
        group = (self._is_cut[first] | self._is_cut[second]).astype(int)
        for name, spread in self._linked.items():
            spread.fit(self._change(name, first, second), weights, group)
        return self

    def __call__(self, first: Array, second: Array) -> Array:
        """The logarithm of the ratio."""
        ratios = np.array([self._ratio(name, first, second) for name in self._features])
        return np.log(CONSTANTS.changed + (1 - CONSTANTS.changed) * ratios).sum(axis=0)

    def of_intensity(self, first: Array, second: Array) -> Array | float:
        """That for the intensity alone, if it is as likely to have changed as not."""
        if "intensity" not in self._features:
            return 0.0
        return np.log((1 + self._ratio("intensity", first, second)) / 2)


class Neighbours:
    """Predicts the steps of the objects ``rows`` from those of the others in their frames."""

    def __init__(self, objects: Objects, search: Search, rows: Array) -> None:
        self._rows, self._frame = rows, objects.frame
        places = objects.position[rows]
        near = search.nearest(objects.frame[rows], places, CONSTANTS.neighbours + 1)
        self._near, is_other = near, (near >= 0) & (near != rows[:, None])
        offsets = (objects.position[near] - places[:, None]) * is_other[..., None]
        offsets /= length(offsets).max(axis=1).clip(1)[:, None, None]
        self._kernel = np.exp(-2 * length(offsets) ** 2) * is_other
        self._design = np.dstack([np.ones(near.shape), offsets])

    def __call__(self, steps: Array, sure: Array) -> tuple[Array, Array, Array]:
        """The mean step of the frame, a local affine fit, and whether there are any to go by."""
        rows, frame = self._rows, self._frame
        total = np.bincount(frame, sure)[frame[rows]] - sure[rows]
        sums = np.column_stack([np.bincount(frame, sure * part) for part in steps.T])
        mean = (sums[frame[rows]] - (sure[:, None] * steps)[rows]) / (total[:, None] + 1e-3)
        weighted = (self._design * (self._kernel * sure[self._near])[..., None]).swapaxes(1, 2)
        normal = weighted @ self._design + 0.05 * np.eye(weighted.shape[1])
        local = np.linalg.solve(normal, weighted @ (steps[self._near] - mean[:, None]))[:, 0]
        return mean, local, total > 0.5


def regress(steps: Array, sure: Array, *kinds: tuple[list[Array], Array]) -> Array:
    """The least-squares prediction of ``steps``, from the predictors that each object has.

    A kind is some predictors, and which objects have them. One that does not help gets no weight,
    and none a negative one, which would explain two objects that are mistaken for each other.
    """
    predicted = np.zeros_like(steps)
    codes = 2 ** np.arange(len(kinds)) @ np.array([has for _, has in kinds])
    for code in np.unique(codes[codes > 0]):
        terms = np.dstack([t for n, (some, _) in enumerate(kinds) if code >> n & 1 for t in some])
        weights = sure * (codes & code == code)
        weighted = (terms * weights[:, None, None]).reshape(-1, terms.shape[2]).T
        normal = weighted @ terms.reshape(-1, terms.shape[2])
        ridge = 0.01 + np.diag(normal) / (weights.sum() + 1) / 2
        root = np.linalg.cholesky(normal + np.diag(ridge))
        factors = nnls(root.T, np.linalg.solve(root, weighted @ steps.ravel()))[0]
        predicted[codes == code] = terms[codes == code] @ factors
    return predicted


def marginals(first: Array, second: Array, odds: Array) -> Array:
    """The probability of each link, if no object has two, by belief propagation.

    ``odds`` are logarithms, here and below.
    """
    weights, back = np.exp(odds.clip(-60, 25)), np.ones(len(odds))
    for _ in range(_MESSAGES):
        claims = weights * back
        forth = weights / (1 + (np.bincount(first, claims)[first] - claims))
        back = 1 / (1 + (np.bincount(second, forth)[second] - forth))
    claims = weights * back
    return claims / (1 + np.bincount(first, claims)[first])


def log_partition(first: Array, second: Array, odds: Array, shares: Array, size: int) -> Array:
    """Bethe's estimate of the log of the summed odds of all assignments, as a term an object."""
    terms = shares * odds - xlogy(shares, shares) + xlogy(1 - shares, 1 - shares)
    for ends in (first, second):
        linked = np.bincount(ends, shares, size)
        free = (1 - linked).clip(0)
        terms -= xlogy(free, free)[ends] * shares / (linked[ends] + 1e-300)
    return np.bincount(first, terms, size)


def assign(first: Array, second: Array, odds: Array, shares: Array) -> tuple[Array, Array]:
    """The indices of the links that make the most right ones expected, and their probabilities."""
    likely = np.flatnonzero(shares > CONSTANTS.least_probability)
    a, b = first[likely], second[likely]
    is_contested = (np.bincount(a)[a] > 1) | (np.bincount(b)[b] > 1)
    chosen = likely[~is_contested]
    if len(contested := likely[is_contested]):
        rows, columns = (np.unique(e[contested], return_inverse=True)[1] for e in (first, second))
        costs = sparse.csr_array(
            (2 + CONSTANTS.least_probability - shares[contested], (rows, columns))
        )
        unlinked = 2 * sparse.eye_array(costs.shape[0])
        partners = min_weight_full_bipartite_matching(sparse.hstack([costs, unlinked], "csr"))[1]
        chosen = np.concatenate([chosen, contested[partners[rows] == columns]])
    against = np.maximum(1 / shares[chosen] - 1, _exchanges(first, second, odds, chosen))
    return chosen, 1 / (1 + against ** (1 / CONSTANTS.temperature))


def _exchanges(first: Array, second: Array, odds: Array, chosen: Array) -> Array:
    """The odds that a link has changed partners with another, which belief propagation misses."""
    size = max(first.max(initial=0), second.max(initial=0)) + 1
    leaving, entering = np.full((2, size), -1)
    leaving[first[chosen]] = entering[second[chosen]] = np.arange(len(chosen))
    a, b = leaving[first], entering[second]
    crosses = (a >= 0) & (b >= 0) & (a != b)
    ratios = np.exp((odds[crosses] - odds[chosen][a[crosses]]).clip(-60, 60))
    matrix = sparse.csr_array((ratios, (a[crosses], b[crosses])), (len(chosen),) * 2)
    return np.asarray(matrix.multiply(matrix.T).sum(axis=1))
