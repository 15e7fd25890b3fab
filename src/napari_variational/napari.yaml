name: napari-variational
display_name: Variational
categories: [Image Processing, Segmentation, Transformations]
contributions:
  commands:
    - id: napari-variational.denoise
      title: "Denoise"
      python_name: napari_variational.widgets.panels.denoise:DenoisePanel
    - id: napari-variational.deconvolve
      title: "Deconvolve"
      python_name: napari_variational.widgets.panels.deconvolve:DeconvolvePanel
    - id: napari-variational.zoom
      title: "Zoom"
      python_name: napari_variational.widgets.panels.zoom:ZoomPanel
    - id: napari-variational.reconstruct
      title: "Reconstruct"
      python_name: napari_variational.widgets.panels.reconstruct:ReconstructPanel
    - id: napari-variational.inpaint
      title: "Inpaint"
      python_name: napari_variational.widgets.panels.inpaint:InpaintPanel
    - id: napari-variational.segment
      title: "Segment"
      python_name: napari_variational.widgets.panels.segment:SegmentPanel
    - id: napari-variational.track
      title: "Track"
      python_name: napari_variational.widgets.panels.track:TrackPanel
    - id: napari-variational.measure
      title: "Measure"
      python_name: napari_variational.widgets.panels.measure:MeasurePanel
    - id: napari-variational.optical_flow
      title: "Optical flow"
      python_name: napari_variational.widgets.panels.optical_flow:OpticalFlowPanel
    - id: napari-variational.register
      title: "Register"
      python_name: napari_variational.widgets.panels.register:RegisterPanel
    - id: napari-variational.stabilize
      title: "Stabilize"
      python_name: napari_variational.widgets.panels.stabilize:StabilizePanel
    - id: napari-variational.inspect
      title: "Inspect displacement"
      python_name: napari_variational.widgets.panels.inspect_displacement:InspectPanel
    - id: napari-variational.compare
      title: "Compare algorithms"
      python_name: napari_variational.widgets.panels.compare:ComparePanel
    - id: napari-variational.batch
      title: "Batch"
      python_name: napari_variational.widgets.panels.batch:BatchPanel
    - id: napari-variational.read_image
      title: "Open an image with its calibration"
      python_name: napari_variational.widgets.files.reader:get_reader
    - id: napari-variational.write_layers
      title: "Save images and labels with their calibration"
      python_name: napari_variational.widgets.files.writer:write_layers
    - id: napari-variational.read_field
      title: "Open a displacement field"
      python_name: napari_variational.widgets.files.fields:get_reader
    - id: napari-variational.write_field
      title: "Save a displacement field"
      python_name: napari_variational.widgets.files.fields:write_field
    - id: napari-variational.dim_nuclei
      title: "Denoise: dim nuclei (3D)"
      python_name: napari_variational.samples.restoration:dim_nuclei
    - id: napari-variational.noisy_photo
      title: "Denoise: noisy photo"
      python_name: napari_variational.samples.restoration:noisy_photo
    - id: napari-variational.speckled_photo
      title: "Denoise: speckled colour photo"
      python_name: napari_variational.samples.restoration:speckled_photo
    - id: napari-variational.shaken_photo
      title: "Deconvolve: shaken photo"
      python_name: napari_variational.samples.restoration:shaken_photo
    - id: napari-variational.widefield_stack
      title: "Deconvolve: widefield stack (3D)"
      python_name: napari_variational.samples.restoration:widefield_stack
    - id: napari-variational.stained_stack
      title: "Deconvolve: two-channel stack (3D)"
      python_name: napari_variational.samples.restoration:stained_stack
    - id: napari-variational.coarse_photo
      title: "Zoom: coarse photo"
      python_name: napari_variational.samples.restoration:coarse_photo
    - id: napari-variational.radial_phantom
      title: "Reconstruct: phantom from radial lines"
      python_name: napari_variational.samples.restoration:radial_phantom
    - id: napari-variational.scratches
      title: "Inpaint: scratches"
      python_name: napari_variational.samples.restoration:scratches
    - id: napari-variational.lost_lines
      title: "Inpaint: 80 % lost lines"
      python_name: napari_variational.samples.restoration:lost_lines
    - id: napari-variational.brick_hole
      title: "Inpaint: hole in a brick wall"
      python_name: napari_variational.samples.restoration:brick_hole
    - id: napari-variational.dusty_series
      title: "Inpaint: dusty series"
      python_name: napari_variational.samples.restoration:dusty_series
    - id: napari-variational.photo_with_seeds
      title: "Segment: photo with seeds"
      python_name: napari_variational.samples.seeded:photo_with_seeds
    - id: napari-variational.touching_nuclei
      title: "Segment: touching nuclei"
      python_name: napari_variational.samples.seeded:touching_nuclei
    - id: napari-variational.touching_rods
      title: "Segment: touching rods"
      python_name: napari_variational.samples.seeded:touching_rods
    - id: napari-variational.triple_junction
      title: "Segment: triple junction"
      python_name: napari_variational.samples.seeded:triple_junction
    - id: napari-variational.volume_with_seeds
      title: "Segment: volume with seeds (3D)"
      python_name: napari_variational.samples.seeded:volume_with_seeds
    - id: napari-variational.dividing_nuclei
      title: "Track: dividing nuclei"
      python_name: napari_variational.samples.dividing:dividing_nuclei
    - id: napari-variational.moving_sequence
      title: "Optical flow: moving sequence"
      python_name: napari_variational.samples.moving:moving_sequence
    - id: napari-variational.letter_e
      title: "Register: rotated letter E"
      python_name: napari_variational.samples.moving:letter_e
    - id: napari-variational.bent_cells
      title: "Register: deformed cells"
      python_name: napari_variational.samples.moving:bent_cells
    - id: napari-variational.two_stains
      title: "Register: two stains"
      python_name: napari_variational.samples.moving:two_stains
    - id: napari-variational.drifting_series
      title: "Stabilize: drifting cells"
      python_name: napari_variational.samples.moving:drifting_series
  widgets:
    - command: napari-variational.denoise
      display_name: Denoise
    - command: napari-variational.deconvolve
      display_name: Deconvolve
    - command: napari-variational.zoom
      display_name: Zoom
    - command: napari-variational.reconstruct
      display_name: Reconstruct
    - command: napari-variational.inpaint
      display_name: Inpaint
    - command: napari-variational.segment
      display_name: Segment
    - command: napari-variational.track
      display_name: Track
    - command: napari-variational.measure
      display_name: Measure
    - command: napari-variational.optical_flow
      display_name: Optical flow
    - command: napari-variational.register
      display_name: Register
    - command: napari-variational.stabilize
      display_name: Stabilize
    - command: napari-variational.inspect
      display_name: Inspect displacement
    - command: napari-variational.compare
      display_name: Compare algorithms
    - command: napari-variational.batch
      display_name: Batch
  menus:
    napari/layers/filter:
      - command: napari-variational.denoise
      - command: napari-variational.deconvolve
      - command: napari-variational.reconstruct
      - command: napari-variational.inpaint
    napari/layers/transform:
      - command: napari-variational.zoom
    napari/layers/segment:
      - command: napari-variational.segment
    napari/layers/register:
      - command: napari-variational.optical_flow
      - command: napari-variational.register
      - command: napari-variational.stabilize
    napari/layers/data:
      - command: napari-variational.batch
    napari/layers/visualize:
      - command: napari-variational.inspect
    napari/layers/track:
      - command: napari-variational.track
    napari/layers/measure:
      - command: napari-variational.measure
      - command: napari-variational.compare
  readers:
    - command: napari-variational.read_image
      accepts_directories: true
      filename_patterns:
        ["*.tif", "*.tiff", "*.btf", "*.ome", "*.zarr", "*.npy", "*.png", "*.jpg", "*.jpeg",
         "*.nd2", "*.czi", "*.lif", "*.nii", "*.nii.gz", "*.mrc", "*.mrcs", "*.rec", "*.st",
         "*.tf2", "*.tf8", "*.lsm", "*.stk", "*.svs", "*.ndpi", "*.qptiff", "*.scn", "*.bif",
         "*.dv", "*.r3d", "*.h5", "*.hdf5", "*.ims", "*.mha", "*.mhd", "*.nrrd", "*.nhdr"]
    - command: napari-variational.read_field
      filename_patterns: ["*.nvfield", "*.flo", "*.mha", "*.mhd", "*.field.tif"]
  writers:
    - command: napari-variational.write_layers
      display_name: Calibrated image
      layer_types: ["image*", "labels*"]
      filename_extensions: [.ome.tif, .ome.tiff, .ome.zarr, .tif, .tiff, .btf, .zarr]
    - command: napari-variational.write_field
      display_name: Displacement field
      layer_types: [vectors]
      filename_extensions: [.nvfield, .flo, .mha, .tif]
  sample_data:
    - command: napari-variational.dim_nuclei
      key: dim_nuclei
      display_name: "Denoise: dim nuclei (3D)"
    - command: napari-variational.noisy_photo
      key: noisy_photo
      display_name: "Denoise: noisy photo"
    - command: napari-variational.speckled_photo
      key: speckled_photo
      display_name: "Denoise: speckled colour photo"
    - command: napari-variational.shaken_photo
      key: shaken_photo
      display_name: "Deconvolve: shaken photo"
    - command: napari-variational.widefield_stack
      key: widefield_stack
      display_name: "Deconvolve: widefield stack (3D)"
    - command: napari-variational.stained_stack
      key: stained_stack
      display_name: "Deconvolve: two-channel stack (3D)"
    - command: napari-variational.coarse_photo
      key: coarse_photo
      display_name: "Zoom: coarse photo"
    - command: napari-variational.radial_phantom
      key: radial_phantom
      display_name: "Reconstruct: phantom from radial lines"
    - command: napari-variational.scratches
      key: scratches
      display_name: "Inpaint: scratches"
    - command: napari-variational.lost_lines
      key: lost_lines
      display_name: "Inpaint: 80 % lost lines"
    - command: napari-variational.brick_hole
      key: brick_hole
      display_name: "Inpaint: hole in a brick wall"
    - command: napari-variational.dusty_series
      key: dusty_series
      display_name: "Inpaint: dusty series"
    - command: napari-variational.photo_with_seeds
      key: photo_with_seeds
      display_name: "Segment: photo with seeds"
    - command: napari-variational.touching_nuclei
      key: touching_nuclei
      display_name: "Segment: touching nuclei"
    - command: napari-variational.touching_rods
      key: touching_rods
      display_name: "Segment: touching rods"
    - command: napari-variational.triple_junction
      key: triple_junction
      display_name: "Segment: triple junction"
    - command: napari-variational.volume_with_seeds
      key: volume_with_seeds
      display_name: "Segment: volume with seeds (3D)"
    - command: napari-variational.dividing_nuclei
      key: dividing_nuclei
      display_name: "Track: dividing nuclei"
    - command: napari-variational.moving_sequence
      key: moving_sequence
      display_name: "Optical flow: moving sequence"
    - command: napari-variational.letter_e
      key: letter_e
      display_name: "Register: rotated letter E"
    - command: napari-variational.bent_cells
      key: bent_cells
      display_name: "Register: deformed cells"
    - command: napari-variational.two_stains
      key: two_stains
      display_name: "Register: two stains"
    - command: napari-variational.drifting_series
      key: drifting_series
      display_name: "Stabilize: drifting cells"
