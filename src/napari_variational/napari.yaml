name: napari-variational
display_name: Variational
categories: [Image Processing, Segmentation, Transformations]
contributions:
  commands:
    - id: napari-variational.denoise
      title: Denoise
      python_name: napari_variational.widgets.denoise:DenoisePanel
    - id: napari-variational.dim_nuclei
      title: Dim nuclei
      python_name: napari_variational.samples.noisy:dim_nuclei
    - id: napari-variational.noisy_photo
      title: Noisy photo
      python_name: napari_variational.samples.noisy:noisy_photo
    - id: napari-variational.speckled_photo
      title: Speckled photo
      python_name: napari_variational.samples.noisy:speckled_photo
  widgets:
    - { command: napari-variational.denoise, display_name: Denoise }
  menus:
    napari/layers/filter:
      - command: napari-variational.denoise
  sample_data:
    - { command: napari-variational.dim_nuclei, key: dim_nuclei, display_name: "Denoise: dim nuclei (3D)" }
    - { command: napari-variational.noisy_photo, key: noisy_photo, display_name: "Denoise: noisy photo" }
    - { command: napari-variational.speckled_photo, key: speckled_photo, display_name: "Denoise: speckled colour photo" }
