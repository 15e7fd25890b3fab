"""Registration of a pair of images."""
