site_name: sealpop
site_description: Bayesian state-space models of grey seal populations
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start here: index.md
  - Lessons: lessons.md
  - Population models:
      - The British model: model.md
      - The other presets: presets.md
      - Your own counts: data.md
      - Your own model: own-model.md
      - Selection and forecasts: decisions.md
  - Fitting:
      - Engines: engines.md
      - Comparing engines: compare.md
      - Bias and calibration: bias.md
      - The published results: reproduction.md
      - Long runs and clusters: runs.md
      - Performance: performance.md
  - Field data:
      - Births and trends: births.md
      - Resightings: resightings.md
  - Reference:
      - Commands and files: commands.md
      - Python API: api.md
      - Architecture: architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            separate_signature: true
            show_signature_annotations: false
validation:
  anchors: warn
  omitted_files: warn
extra_css: [tables.css]
