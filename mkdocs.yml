site_name: jaxrel
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: { show_source: false, show_root_heading: true, members_order: source, show_if_no_docstring: false }
nav:
  - index.md
  - Structures:
      - your-own-jacket.md
      - assess.md
      - planning.md
      - app.md
      - plots.md
      - case-file.md
      - tables.md
      - models.md
  - Limit states:
      - choosing.md
      - variables.md
      - reliability.md
      - systems.md
      - from-other-tools.md
  - Networks:
      - networks.md
      - enhanced-networks.md
  - How it works:
      - theory.md
      - engines.md
      - dbn.md
      - girder.md
      - devices.md
  - Measured:
      - validation.md
      - speed.md
      - reliability-benchmarks.md
  - Reference:
      - api.md
      - architecture.md
