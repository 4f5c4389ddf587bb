site_name: jcde
site_description: Constrained global optimisation in JAX, by differential evolution
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            filters: ["!^_", "!^tree_", "!^of$"]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Solving:
      - models.md
      - choosing.md
      - fits.md
      - fronts.md
      - black-boxes.md
      - long-runs.md
      - derivatives.md
      - proofs.md
      - solvers-inside.md
      - scipy.md
      - command-line.md
  - Research:
      - algorithms.md
      - reproductions.md
      - problems.md
      - campaigns.md
      - own-algorithm.md
      - citations.md
  - Inside:
      - auto.md
      - performance.md
      - architecture.md
      - reference.md
