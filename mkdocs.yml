site_name: jcde
site_description: Constrained global optimisation in JAX, by differential evolution and SQP
theme: readthedocs
extra_css: [tables.css]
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
            filters: ["!^_", "!^tree_", "!^(of|calling_convention|coding|searched)$"]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - choosing.md
  - Tasks:
      - models.md
      - solving.md
      - recipes.md
      - batches.md
      - local.md
      - sparse.md
      - black-boxes.md
      - fits.md
      - solvers-inside.md
      - fronts.md
      - derivatives.md
      - proofs.md
      - long-runs.md
      - performance.md
      - scipy.md
      - command-line.md
  - Research:
      - algorithms.md
      - own-algorithm.md
      - problems.md
      - campaigns.md
      - citations.md
  - Results:
      - results/success.md
      - results/speed.md
      - results/proofs.md
      - reproductions.md
      - studies.md
  - Look up:
      - reference.md
      - auto.md
      - architecture.md
