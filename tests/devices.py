"""The devices that tests can have without a GPU, and a count of what travels to and from them.

"torch-cpu" runs the GPU's code. "strict" is array-api-strict's device without float64: like Apple's
GPUs it has none, and it refuses both a silent trip to the host and all that the standard lacks.
"""

import re
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import array_api_strict as strict
import numpy as np
import pytest

from napari_variational.arrays import devices, portable

STRICT = portable.Place(strict, strict.Device("no_float64"))


@pytest.fixture(params=["device1", "no_float64", "no_x64", "torch"])
def place(request):
    if request.param != "torch":
        return portable.Place(strict, strict.Device(request.param))
    pytest.importorskip("torch").set_num_threads(1)
    return devices.Device("torch-cpu").place


@pytest.fixture(params=["torch-cpu", "strict"])
def device(request, monkeypatch):
    """A name for ``device=``."""
    if request.param == "torch-cpu":
        pytest.importorskip("torch").set_num_threads(1)  # the test workers share the cores
        return request.param
    real, memory = devices.Device.place.func, devices.Device.memory
    monkeypatch.setattr(devices, "_NAME", re.compile(f"strict|{devices._NAME.pattern}"))
    place = property(lambda self: STRICT if self.name == "strict" else real(self))
    monkeypatch.setattr(devices.Device, "place", place)
    monkeypatch.setattr(devices.Device, "memory", lambda self: memory(devices.Device()))
    monkeypatch.setattr(devices.Device, "description", "array-api-strict")
    return request.param


@dataclass
class Transfers:
    """The sizes of the arrays that went up and down, and how often the host waited for a scalar."""

    up: list = field(default_factory=list)
    down: list = field(default_factory=list)
    scalars: int = 0


@contextmanager
def counting_transfers():
    """Counts at the libraries' own doors, so that it also sees what bypasses our helpers."""
    seen = Transfers()
    with pytest.MonkeyPatch.context() as patch:

        def watch(owner, name, note):
            real = getattr(owner, name)

            def watched(*args, **kwargs):
                note(args[0])
                return real(*args, **kwargs)

            patch.setattr(owner, name, watched)

        def up(values, is_torch=False):
            if isinstance(values, np.ndarray):
                seen.up.append(values.size)
            elif isinstance(values, int | float) and is_torch:  # that copy waits too
                seen.scalars += 1

        def down(values):
            seen.down.append(portable.size(values))

        def scalar(_):
            seen.scalars += 1

        kinds = [type(strict.asarray(0))]
        watch(strict, "asarray", up)
        watch(kinds[0], "to_device", down)
        if devices.has_torch():
            import torch

            kinds.append(torch.Tensor)
            for name in ("asarray", "as_tensor", "from_numpy", "tensor"):
                watch(torch, name, partial(up, is_torch=True))
            for name in ("numpy", "tolist"):  # NumPy's own conversion goes through the first
                watch(torch.Tensor, name, down)
            watch(torch.Tensor, "item", scalar)
        for kind in kinds:
            for name in ("__bool__", "__float__", "__int__"):
                watch(kind, name, scalar)
        yield seen
