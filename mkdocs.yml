site_name: torchpricing
site_description: Online pricing by ε-policy gradient.
use_directory_urls: false  # so that the site also works when it is opened from a folder

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [style.css]

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Research:
      - simulation.md
      - extending.md
      - sweeps.md
      - method.md
      - paper.md
      - study.md
  - Prices from your data:
      - sales.md
      - logs.md
      - evaluation.md
      - files.md
      - coefficients.md
  - Pricing live:
      - service.md
      - live.md
      - saving.md
      - commands.md
      - businesses.md
      - guardrails.md
  - Reference:
      - install.md
      - configuration.md
      - API:
          - api/agent.md
          - api/parts.md
          - api/data.md
          - api/markets.md
          - api/paper.md
      - benchmarks.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
