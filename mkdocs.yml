site_name: sealpop
site_description: Bayesian state-space models of grey seal populations
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start here: index.md
  - Studying methods:
      - Your own algorithm: algorithms.md
      - Testing an algorithm: validate.md
      - Studying methods: study.md
      - Comparing posteriors: compare.md
      - The filter's bias and cost: bias.md
      - Any state-space model: state-space.md
  - Using PyMC:
      - From a PyMC model: from-pymc.md
      - To a PyMC model: pymc.md
  - Learning:
      - The course: lessons.md
      - 1. The Kalman filter: lessons/1_kalman_filter.md
      - 2. The bootstrap filter: lessons/2_particle_filter.md
      - 3. Smoothing: lessons/3_smoothing.md
      - 4. Particle MCMC: lessons/4_particle_mcmc.md
      - 5. The seal model: lessons/5_the_seal_model.md
      - 6. PyMC: lessons/6_pymc.md
      - 7. Kernel smoothing: lessons/7_kernel_smoothing.md
      - 8. Priors and forecasts: lessons/8_priors_and_forecasts.md
      - The model in three files: reference.md
  - Assessing a population:
      - A worked assessment: assessment.md
      - Your own data: data.md
      - The model file: own-model.md
      - Checks, selection and forecasts: decisions.md
      - Births and trends: births.md
      - Resightings: resightings.md
  - Methods:
      - The seal models: model.md
      - The engines: engines.md
      - The exact engine: exact.md
      - The Liu–West filter: filter.md
      - The published results: reproduction.md
  - Reference:
      - Commands and files: commands.md
      - Python API: api.md
      - Architecture: architecture.md
      - Upgrading: upgrading.md
      - "Appendix: measurements": measurements.md
not_in_nav: lessons/*_solutions.md
exclude_docs: lessons/*.json
hooks: [studies/course.py, studies/option_table.py]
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
