labels:
  ontology: EDAM-BIOIMAGING:alpha06
  terms:
    - 2D image
    - 3D image
    - Multi-channel
    - Time-series
    - Image denoising
    - Image deconvolution
    - Image reconstruction
    - Image registration
    - Image segmentation
    - Optical flow analysis
