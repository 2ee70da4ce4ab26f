site_name: sealpop
site_description: Bayesian state-space models of grey seal populations
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start here: index.md
  - Lessons: lessons.md
  - Seal models:
      - The British model: model.md
      - The model and its filter, in three files: reference.md
      - The other presets: presets.md
      - Your own counts: data.md
      - Your own seal model: own-model.md
      - Populations that change: changing.md
      - Does the model fit?: checks.md
      - Selection and forecasts: decisions.md
      - Hindcasts: hindcasts.md
  - Other models:
      - Any state-space model: state-space.md
      - Dates and sub-steps: times.md
      - Textbook models: textbook.md
      - Likelihoods: likelihood.md
  - Fitting:
      - Engines: engines.md
      - The exact engine: exact.md
      - The particle filter: filter.md
      - The filter's limit: limit.md
      - NUTS, PyMC and ArviZ: pymc.md
      - SMC-ABC: abc.md
      - The rival methods: rivals.md
      - How far they can be trusted: trust.md
      - Comparing engines: compare.md
      - Error against cost: efficiency.md
      - Your own algorithm: algorithms.md
      - Testing a filter: validate.md
      - Other people's draws: draws.md
      - Bias and calibration: bias.md
      - The particles needed: budget.md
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
markdown_extensions:
  - pymdownx.snippets:
      check_paths: true
validation:
  anchors: warn
  omitted_files: warn
extra_css: [tables.css]
