"""What denoising, deconvolution and zooming share: settings, energy and the loop over items."""
