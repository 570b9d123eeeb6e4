site_name: jaxrel
strict: true
use_directory_urls: false # so that the site opens from a folder, with no server
hooks: [.ci/manual.py]
theme:
  name: material
  font: false # nothing is loaded from the internet
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, toc.integrate]
extra_css: [manual.css]
markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: { show_source: false, show_root_heading: true, members_order: source, docstring_style: google, inherited_members: false, show_if_no_docstring: false }
nav:
  - Home: index.md
  - Guides:
      - A deteriorating structure:
          - guide/from-sn-lives.md
          - Your own jacket: guide/your-own-jacket.md
          - guide/road-bridge.md
          - guide/report.md
          - guide/app.md
          - guide/assess.md
          - guide/planning.md
          - guide/optimise-a-plan.md
      - Limit states:
          - guide/limit-states.md
          - guide/systems.md
          - guide/optimise-a-design.md
          - guide/solvers.md
          - guide/sensitivity.md
          - guide/from-other-tools.md
          - guide/devices.md
      - Data, codes and networks:
          - guide/fitting.md
          - guide/codes.md
          - guide/networks.md
      - For developers:
          - guide/extending.md
  - Notebooks:
      - notebooks/fatigue-papers.md
      - notebooks/girder-and-monitoring.md
      - notebooks/networks.md
      - notebooks/from-data-to-factors.md
  - Reference:
      - reference/command-line.md
      - reference/case-file.md
      - reference/tables.md
      - reference/strain-records.md
      - reference/results.md
      - reference/models.md
      - reference/named-parameters.md
      - reference/engines.md
      - reference/variables.md
      - reference/api.md
      - reference/architecture.md
      - reference/glossary.md
      - changelog.md
  - Theory:
      - theory/limit-states.md
      - theory/structures.md
      - theory/frames.md
      - theory/deterioration.md
      - theory/hierarchical.md
      - theory/sampling.md
      - theory/dbn.md
      - theory/networks.md
      - theory/plans.md
      - theory/bibliography.md
  - Benchmarks:
      - benchmarks/validation.md
      - benchmarks/speed.md
      - benchmarks/limit-states.md
      - benchmarks/solvers.md
      - benchmarks/data-and-codes.md
      - benchmarks/assessment.md
      - benchmarks/frames.md
      - benchmarks/networks.md
      - benchmarks/planning.md
