"""The devices that ``device=`` names: which are there, their memory, and what can go wrong."""

import importlib
import importlib.util
import re
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from napari_variational._errors import InputError, InputTypeError
from napari_variational._types import Array
from napari_variational.arrays.memory import allowed_memory, free_memory
from napari_variational.arrays.portable import HOST, Place, namespace, to_place

INSTALL = 'pip install "napari-variational[gpu]"'
_NAME = re.compile(r"cpu|torch-cpu|mps|cuda(:(0|[1-9][0-9]*))?")
# In PyTorch's errors: CUDA's and Apple's, those of cuFFT and cuBLAS, and the CPU's.
_OUT_OF_MEMORY = re.compile(r"out of memory|ALLOC_FAILED|can't allocate memory|not enough memory")
_WAY_OUT = "Work on a crop, solve in smaller tiles, or use the CPU."
# Without fused kernels a solve holds about so many times the arrays that it does on the CPU.
_GREED = 2.0
_USABLE = 0.8  # of a device's memory; the rest is for the display, FFT plans and fragmentation
_TURN = threading.RLock()


@dataclass(frozen=True)
class Device:
    """Where a job's solves run. It is only a name, so that a plan can travel to other workers."""

    name: str = "cpu"

    @classmethod
    def named(cls, name: object) -> "Device":
        """A device that is there. PyTorch's own device objects are taken too."""
        if type(name).__module__ == "torch" and type(name).__name__ == "device":
            name = str(name)
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            kind = InputError if isinstance(name, str) else InputTypeError
            raise kind(
                f"device must be 'cpu', 'cuda', 'cuda:N', 'mps' or 'torch-cpu', but found {name!r}."
            )
        device = cls(name)
        device.place  # noqa: B018
        return device

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.name,)

    @property
    def is_host(self) -> bool:
        """Whether NumPy and the compiled kernels do the work."""
        return self.name == "cpu"

    @cached_property
    def place(self) -> Place:
        if self.is_host:
            return HOST
        torch = _torch(self.name)
        if self.name != "torch-cpu" and self.name not in (gpus := _gpus(torch)):
            if self.name == "cuda" and "cuda:0" in gpus:
                return _place(torch, "cuda")
            is_built = torch.backends.mps if self.name == "mps" else torch.backends.cuda
            why = "finds no such GPU" if is_built.is_built() else "was built without support for it"
            raise InputError(
                f"device {self.name!r} is not there: PyTorch {torch.__version__} {why}. "
                f"Choose one of: {', '.join(['cpu', *gpus])}."
            )
        return _place(torch, self.name.removeprefix("torch-"))

    @property
    def description(self) -> str:
        """For a paper."""
        torch = _torch(self.name)
        gpus = _gpus(torch)
        model = gpus.get(str(self.place.device)) or gpus.get(self.name, "the CPU")
        return f"{model} with PyTorch {torch.__version__}"

    def put(self, values: Array) -> Array:
        return to_place(values, self.place)

    def memory(self) -> tuple[int, int]:
        """The bytes that are free now, and that would be if nothing else ran."""
        if self.name in ("cpu", "torch-cpu"):
            return free_memory(), allowed_memory()
        torch = _torch(self.name)
        if self.name == "mps":
            whole = torch.mps.recommended_max_memory()
            return max(whole - torch.mps.current_allocated_memory(), 0), whole
        device = self.place.device
        free, whole = torch.cuda.mem_get_info(device)
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return free + cached, whole

    def room(self) -> float:
        """The largest solve that fits, in the bytes that it would take on the CPU.

        It follows the whole memory and not what is free, since it shapes tiles and so results.
        """
        return min(_USABLE * self.memory()[1] / _GREED, allowed_memory() / 4)

    def require_memory(self, size: float) -> None:
        """Refuse a solve that needs at least ``size`` bytes, if fewer are free."""
        if size > (free := self.memory()[0]):
            raise InputError(
                f"The solve needs at least {size / 1e9:.3g} GB of memory on device {self.name!r}, "
                f"but only {free / 1e9:.3g} GB is free there. {_WAY_OUT}"
            )

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn PyTorch's lack of memory into advice."""
        try:
            yield
        except RuntimeError as error:
            if self.is_host or not _OUT_OF_MEMORY.search(str(error)):
                raise
            error.__traceback__ = None  # its frames hold the device's arrays
            raise InputError(f"device {self.name!r} ran out of memory. {_WAY_OUT}") from None

    def turn(self) -> AbstractContextManager[Any]:
        """For a tile, which may fill the device, and so must not share it with another thread's."""
        return nullcontext() if self.is_host else _TURN


def has_torch() -> bool:
    return importlib.util.find_spec("torch") is not None


def list_devices() -> dict[str, str]:
    """The CPU and each GPU, with its model. This imports PyTorch if it is there, which is slow."""
    try:
        return {"cpu": "CPU"} | _gpus(_torch("cuda"))
    except InputError:
        return {"cpu": "CPU"}


def _torch(name: str) -> Any:
    try:
        return importlib.import_module("torch")
    except (ImportError, OSError) as error:
        is_absent = isinstance(error, ModuleNotFoundError) and error.name == "torch"
        why = "is not installed" if is_absent else f"cannot be loaded ({error})"
        raise InputError(f"device {name!r} needs PyTorch, which {why}. Run: {INSTALL}") from None


def _gpus(torch: Any) -> dict[str, str]:
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    found = {f"cuda:{n}": torch.cuda.get_device_name(n) for n in range(count)}
    return found | ({"mps": "Apple GPU"} if torch.backends.mps.is_available() else {})


def _place(torch: Any, name: str) -> Place:
    probe = torch.empty(0, device=name)  # its device has an index, as that of every array will
    return Place(namespace(probe), probe.device)
