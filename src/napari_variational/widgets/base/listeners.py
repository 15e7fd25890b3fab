"""Connections to napari's events that end when their panel does."""

from collections.abc import Callable
from typing import Any


class Listeners:
    """napari's events know nothing of Qt, and would go on calling a deleted widget."""

    def __init__(self) -> None:
        self._connections: list[tuple[Any, Callable[..., Any]]] = []

    def add(self, emitter: Any, callback: Callable[..., Any]) -> None:
        emitter.connect(callback)
        self._connections.append((emitter, callback))

    def clear(self) -> None:
        for emitter, callback in self._connections:
            emitter.disconnect(callback)
        self._connections.clear()
