"""Sample data that needs no download, as napari layer tuples. Private."""

from typing import Any, TypeAlias

LayerData: TypeAlias = tuple[Any, dict[str, Any], str]
