site_name: unrolled_qp
site_description: A learned solver for convex quadratic programs in JAX
use_directory_urls: false # so that the built pages open without a server
strict: true
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            filters: ["!^_", "^__call__$"]
nav:
  - Start: index.md
  - Solving:
      - problems.md
      - files.md
      - solving.md
      - choosing.md
      - Statuses and tolerances: statuses.md
      - command-line.md
      - adapters.md
      - layer.md
      - large.md
      - devices.md
  - Learning:
      - training.md
      - tuning.md
      - reinforcement.md
      - new-policy.md
      - pac-bayes.md
  - Nonlinear problems:
      - sqp.md
      - control.md
      - tasks.md
  - Benchmarks:
      - speed.md
      - public-sets.md
      - reproductions.md
  - Reference:
      - methods.md
      - api.md
      - internals.md
