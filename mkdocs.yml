site_name: jboost
site_description: Boosting for online convex optimisation in JAX
strict: true

nav:
  - Overview: index.md
  - One round, step by step: round.md
  - Choosing: choosing.md
  - Limits: limits.md
  - Questions and answers: faq.md
  - Guide:
      - Sets and losses: sets-and-losses.md
      - Weak learners: learners.md
      - Decisions: decisions.md
      - Memory, limits and contexts: consequences.md
      - Bandits: bandits.md
      - Arms with features: candidates.md
      - Batch boosting: batch.md
      - Your own learner: own-parts.md
      - Your own sets and losses: own-sets-and-losses.md
      - Checkpoints: checkpoints.md
      - scikit-learn: estimators.md
      - River: river.md
      - Tables: tables.md
  - At scale:
      - Runs and simulations: simulation.md
      - Closed loops: closed-loops.md
      - Gradients: gradients.md
      - GPUs and several devices: devices.md
  - Results:
      - Accuracy: accuracy.md
      - Speed: speed.md
      - Evidence: evidence.md
      - The paper and the code: paper.md
  - API:
      - Boosters: api/boosters.md
      - Bandits: api/bandits.md
      - Sets and losses: api/geometry.md
      - Learners and optimisers: api/learners.md
      - Runs and checkpoints: api/drivers.md
      - Estimators: api/estimators.md
      - Your own parts: api/own-parts.md

# The tables in results/ are copied into pages, and are not pages themselves.
exclude_docs: |
  results/*.md
  api/*.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - admonition
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/api/docstrings.py]
            filters: ["!^_", "^__call__$", "!^replace$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
