"""From one image to a folder, and to data larger than memory: recipes, files and tiles."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
