site_name: sealpop
site_description: Bayesian state-space models of grey seal populations
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Tutorials:
      - Start here: index.md
      - The course: lessons.md
      - 1. The state-space model: lessons/1_the_model.md
      - 2. Write a particle filter: lessons/2_the_filter.md
      - 3. The model in PyMC: lessons/3_pymc.md
      - 4. Bias or noise?: lessons/4_bias.md
      - 5. A model of your own: lessons/5_your_own_model.md
      - 6. Priors, checks and forecasts: lessons/6_priors_and_forecasts.md
      - The model and its filter, in three files: reference.md
  - "Tasks: studying a filter":
      - Your own algorithm: algorithms.md
      - Testing a filter: validate.md
      - The particles needed: budget.md
      - Smoothing bias: bias.md
      - Comparing posteriors: compare.md
  - "Tasks: assessing a population":
      - Your own counts: data.md
      - Your own seal model: own-model.md
      - Populations that change: changing.md
      - Does the model fit?: checks.md
      - Selection, forecasts and hindcasts: decisions.md
      - Births and trends: births.md
      - Resightings: resightings.md
  - "Tasks: any model":
      - Any state-space model: state-space.md
      - Dates and sub-steps: times.md
      - Likelihoods: likelihood.md
      - Choosing an engine: engines.md
      - Long runs and clusters: runs.md
  - Methods:
      - The British model: model.md
      - The other seal presets: presets.md
      - Textbook models: textbook.md
      - The exact engine: exact.md
      - The Liu–West filter: filter.md
      - The filter's limit: limit.md
      - NUTS and PyMC: pymc.md
      - SMC-ABC: abc.md
      - The rival methods: rivals.md
      - How far the engines can be trusted: trust.md
      - The published results: reproduction.md
      - Performance: performance.md
  - Reference:
      - Commands and files: commands.md
      - Python API: api.md
      - Architecture: architecture.md
      - Upgrading: upgrading.md
not_in_nav: lessons/*_solutions.md
exclude_docs: lessons/*.json
hooks: [studies/course.py]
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
