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
  - Getting started:
      - index.md
      - problems.md
      - solving.md
      - workspace.md
      - choosing.md
  - How-to:
      - linear-mpc.md
      - export.md
      - command-line.md
      - adapters.md
      - layer.md
      - large.md
      - gpu.md
      - devices.md
      - processes.md
      - training.md
      - starts.md
      - tuning.md
      - reinforcement.md
      - new-policy.md
      - new-method.md
      - unrolling.md
      - pac-bayes.md
      - sqp.md
      - control.md
  - Reference:
      - statuses.md
      - files.md
      - methods.md
      - api.md
      - internals.md
  - Benchmarks:
      - trained.md
      - loops.md
      - speed.md
      - public-sets.md
      - tasks.md
      - reproductions.md
