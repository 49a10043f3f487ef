# The manual as a site: zensical build --strict
site_name: labtomo

theme:
  font: false  # Web fonts would come from the network.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          # A folder without labtomo, so that the installed one is read. In the checkout, three of
          # its packages lie beside it.
          paths: [docs]
          options:
            extensions: [griffe_sphinx, .ci/keyword_docs.py]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false

nav:
  - Start here:
      - index.md
      - first-run.md
      - own-table.md
      - old-files.md
      - warnings.md
      - paper.md
  - Measuring:
      - sweeps.md
      - adaptive.md
      - bell-and-curves.md
      - motors.md
      - tuning.md
      - runs.md
      - window.md
  - The table:
      - bench.md
      - devices.md
      - counters.md
      - analogue.md
      - bridge.md
      - calibration.md
  - Analysing:
      - files.md
      - estimators.md
      - bayes.md
      - error-bars.md
      - misfit.md
      - self-consistent.md
      - processes-and-detectors.md
      - reports.md
      - conventions.md
  - Programming:
      - python.md
      - simulation.md
      - adding-a-driver.md
  - API reference:
      - api/labtomo.md
      - api/analysis.md
      - api/procedures.md
      - api/drivers.md
  - For maintainers:
      - architecture.md
      - derivations.md
      - benchmarks.md
