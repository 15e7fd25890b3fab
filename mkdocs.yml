site_name: napari-variational
strict: true
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
hooks: [scripts/job_docs.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false }
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            show_bases: false
nav:
  - index.md
  - tutorials.md
  - Jobs:
      - denoise.md
      - deconvolve.md
      - zoom.md
      - reconstruct.md
      - inpaint.md
      - segment.md
      - measure.md
      - track.md
      - optical-flow.md
      - register.md
      - stabilize.md
      - displacement-fields.md
  - Working with them:
      - panels.md
      - analyze.md
      - conventions.md
      - files.md
      - batch.md
      - recipes.md
      - large-data.md
      - gpu.md
      - coming-from.md
  - Reference:
      - algorithms.md
      - papers-tables.md
      - own-model.md
      - api.md
      - architecture.md
      - benchmarks.md
