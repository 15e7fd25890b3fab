"""The motion between two images, found from coarse to fine on one pyramid."""
