"""Between shares and labels. Arrays have the labels along their first axis."""

import numpy as np

from napari_variational._types import Array


def largest(shares: Array) -> Array:
    """Like ``argmax(axis=0)``, but several times faster for few labels."""
    best, winner = shares[0].copy(), np.zeros(shares.shape[1:], np.min_scalar_type(len(shares)))
    for label in range(1, len(shares)):
        np.copyto(winner, label, where=shares[label] > best)
        np.maximum(best, shares[label], out=best)
    return winner


def one_hot(labels: Array, count: int) -> Array:
    return np.equal.outer(np.arange(count, dtype=labels.dtype), labels)


def complete(shares: Array, costs: Array) -> Array:
    """Give what the shares leave over to the cheapest label."""
    rest = np.maximum(1 - shares.sum(axis=0), 0)
    if rest.max() < 1e-5:
        return shares
    return shares + one_hot(largest(-costs), len(costs)) * rest


def uncertainty(shares: Array, costs: Array, temperature: float) -> Array:
    """One less the probability that the costs give to the assigned labels."""
    agreement, mass = np.zeros((2, *costs.shape[1:]), costs.dtype)
    for share, cost in zip(shares, costs, strict=True):
        odds = np.exp(np.minimum(cost, 50 * temperature) / -temperature)
        mass += odds
        agreement += odds * share
    return np.clip(1 - agreement / mass, 0, 1)
