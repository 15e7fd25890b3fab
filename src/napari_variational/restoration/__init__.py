"""Forward operator + noise model + prior: what denoising, deconvolution and zooming share."""
