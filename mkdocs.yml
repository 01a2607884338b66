# `make docs` builds this site into site/. Neither building nor reading it needs a network.
site_name: raywx
use_directory_urls: false  # so that the pages also open as local files

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from a CDN
extra_css: [site.css]

hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: /files/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_source: false

# index.md, contributing.md and examples.md come from outside docs/; see the hooks.
nav:
  - Home: index.md
  - Learn:
      - Tutorial: tutorial.md
      - Examples: examples.md
      - Glossary: glossary.md
  - How-to:
      - data.md
      - regional.md
      - catalogue.md
      - risk.md
      - subsample.md
      - export.md
      - tuning.md
      - cluster.md
      - failures.md
      - contributing.md
  - Reference:
      - api.md
      - reference.md
      - config.md
      - evaluation.md
      - scores-json.md
      - formats.md
  - Background:
      - method.md
      - results.md
      - performance.md
      - architecture.md
