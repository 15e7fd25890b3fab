import gc
import logging
import os

import numpy as np
import pytest
from devices import device, place  # noqa: F401
from hypothesis import HealthCheck, settings

# Seeded, and without deadlines: the first example may have to compile a kernel.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A rehearsal in the background would run into what tests patch. Its own test turns it on.
os.environ["NAPARI_VARIATIONAL_PRECOMPILE"] = "0"


def pytest_collection_finish():
    # The collector would spend up to a fifth of the time on what the imports have made.
    gc.collect()
    gc.freeze()
    gc.set_threshold(10_000)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def unexpected_errors():
    """An error that a panel or a batch only logs fails the test, unless the test takes it."""
    records = []
    handler = logging.Handler(logging.ERROR)
    handler.emit = records.append
    logging.getLogger("napari_variational").addHandler(handler)
    yield records
    logging.getLogger("napari_variational").removeHandler(handler)
    assert not records, "\n".join(map(logging.Formatter().format, records))
