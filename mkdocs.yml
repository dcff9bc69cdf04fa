site_name: torchdase
site_description: Design and analysis of simulation experiments, on PyTorch
strict: true
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes, search.highlight]

hooks: [scripts/site_hooks.py]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false, returns_multiple_items: false }
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - index.md
  - Start:
      - choosing.md
      - migrating.md
      - Examples: [examples/ngspice/README.md, examples/clinic/README.md, examples/external/README.md, examples/influenza/README.md]
      - Notebooks:
          - notebooks/README.md
          - notebooks/1-first-optimisation.md
          - notebooks/2-screening-to-robust-optimum.md
          - notebooks/3-stochastic-kriging-and-bootstrap.md
          - notebooks/4-large-batch-ego.md
          - notebooks/5-differentiable-surrogates.md
          - notebooks/6-classic-designs-and-rsm.md
  - Without Python: [command-line.md, study-files.md, programs.md, tables.md, reports.md]
  - Run a simulator: [designs.md, studies.md, steady-state.md]
  - Predict: [kriging.md, noise.md, links.md, regression.md, fidelities.md, outputs.md]
  - Know how sure you are: [bootstrap.md, validation.md]
  - Fit measurements: [calibration.md]
  - Find what matters: [screening.md, sensitivity.md, risk.md]
  - Find the best setting: [optimization.md, selection.md, rsm.md, robust.md]
  - pytorch.md
  - API:
      - api/README.md
      - api/inputs.md
      - api/designs.md
      - api/running.md
      - api/metamodels.md
      - api/validation.md
      - api/calibration.md
      - api/sensitivity.md
      - api/optimization.md
      - api/robust.md
      - api/research.md
  - Look up: [limits.md, benchmarks.md, methods.md, notation.md, file-formats.md, CONTRIBUTING.md]
