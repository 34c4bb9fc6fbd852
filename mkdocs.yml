site_name: gridhedge
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [.ci/site_hooks.py]
watch: [README.md]

theme:
  name: material
  font: false  # else it loads fonts from another host
  features: [navigation.sections, search.highlight, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            members: false  # each entry lists its public members, so no internal one can slip in
            inherited_members: true
            members_order: source
            group_by_category: false
            merge_init_into_class: true
            separate_signature: true
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_if_no_docstring: true
            show_bases: false
            show_source: false

# Paths are from the root of the repository; see the hooks.
nav:
  - Home: README.md
  - Feeder planning:
      - Tutorial: docs/tutorial.md
      - docs/studies.md
      - Sites, tariffs, outages and money: docs/sites.md
      - docs/report.md
      - The replay: docs/replay.md
      - Hosting capacity: docs/hosting.md
      - docs/keys.md
      - docs/feeders.md
      - docs/series.md
  - Examples:
      - Microgrid: docs/microgrid.md
      - Reinforcement: docs/reinforcement.md
      - Island: docs/island.md
      - Siting: docs/siting.md
      - Storage: docs/storage.md
  - The solver:
      - docs/problems.md
      - docs/stochastic.md
      - docs/uncertainty.md
      - docs/bounds.md
      - docs/rules.md
      - Embedding: docs/embedding.md
      - docs/solvers.md
      - docs/performance.md
  - Background:
      - docs/methods.md
      - docs/architecture.md
      - docs/references.md
      - Bundled data: network/data/NOTICE.md
  - API reference:
      - gridhedge: docs/api/core.md
      - gridhedge.network: docs/api/network.md
      - gridhedge.kernels.solvers: docs/api/solvers.md
      - gridhedge.testing: docs/api/testing.md
