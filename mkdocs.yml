site_name: ivdl_torch
site_description: Who benefits from a treatment, estimated with an instrument
strict: true
use_directory_urls: false  # site/index.html then opens without a server
hooks: [docs/hooks.py]
watch: [README.md, configs, ivdl_torch, notebooks]
exclude_docs: |
  __pycache__/
  /*.py

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # Material's fonts come from another host
  palette: {primary: blue grey, accent: deep orange}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: public

nav:
  - Start:
      - Home: index.md
      - Tutorial: tutorial.md
      - designs.md
      - Install, figures and limits: repository/README.md
  - Guides:
      - data.md
      - files.md
      - results.md
      - warnings.md
      - beyond_binary.md
      - curves.md
      - panels_and_cutoffs.md
      - outcomes.md
      - networks.md
      - scale.md
      - troubleshooting.md
      - peers.md
      - Notebooks: repository/notebooks.md
  - Reference:
      - config.md
      - python.md
      - api.md
  - Background:
      - method.md
      - benchmarks.md
      - reproduction.md
      - architecture.md
