"""``python -m napari_variational``."""

import sys

from napari_variational.cli import main

if __name__ == "__main__":  # the workers of a cluster import this module too
    sys.exit(main())
