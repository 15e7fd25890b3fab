"""How long a solve would take, to tell whether Live can afford it."""

import math
import time

from napari_variational.widgets.layers.region import Region

PATIENCE = 2.0  # seconds
_TRIFLE = 1 << 16  # elements; a part of so few would be no quicker


def size_of(region: Region) -> int:
    return math.prod(region.shape) * math.prod(region.data.shape[len(region.shape) :])


class Pace:
    """Starts from a guess of the seconds for a million pixels, and learns from each solve."""

    def __init__(self, guess: float) -> None:
        self._guess = guess
        self._measured: tuple[int, float] | None = None  # the elements, and their seconds
        self._began = 0.0
        self._paused_at: float | None = None
        self.is_fair = True  # False if the solver had to be compiled

    @property
    def elapsed(self) -> float:
        return (self._paused_at or time.perf_counter()) - self._began

    def start(self) -> None:
        self._began, self._paused_at, self.is_fair = time.perf_counter(), None, True

    def set_paused(self, paused: bool) -> None:
        self._began = time.perf_counter() - self.elapsed
        self._paused_at = time.perf_counter() if paused else None

    def learn(self, region: Region, *, finished: bool) -> None:
        """A solve that was stopped shows only that the whole takes longer."""
        if self.is_fair and (finished or self.elapsed > self.seconds(region)):
            self._measured = size_of(region), self.elapsed

    def seconds(self, region: Region) -> float:
        size = size_of(region)
        # A much smaller solve is mostly overhead, and says little of this one.
        if self._measured is not None and 4 * self._measured[0] >= size:
            return self._measured[1] * size / self._measured[0]
        return self._guess * size / 1e6

    def is_slow(self, region: Region) -> bool:
        return size_of(region) > _TRIFLE and self.seconds(region) > PATIENCE
