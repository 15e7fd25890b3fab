"""How the Deconvolve panel describes a PSF."""
