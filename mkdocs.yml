site_name: syncdiff-jax
strict: true
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
nav:
  - index.md
  - Research: [method.md, training.md, extending.md, tutorial-loss.md, datasets.md, results.md, performance.md]
  - Scans: [matching.md, study.md, tutorial-study.md]
  - Reference: [files.md, api.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.superfences
  - toc: { permalink: true }
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
