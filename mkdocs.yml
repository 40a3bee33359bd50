site_name: eegdl
use_directory_urls: false  # so that the built pages also open from the disk
hooks: [.ci/site_hooks.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            inherited_members: true
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
nav:
  - Overview: index.md
  - tutorial.md
  - Guides:
      - record.md
      - headsets.md
      - recordings.md
      - commands.md
      - study.md
      - scores.md
      - explain.md
      - dirty-signals.md
      - calibration.md
      - own-models.md
      - pretrained.md
      - python.md
      - tuning.md
      - deployment.md
  - Reference:
      - reference/eegdl.md
      - reference/layers.md
      - reference/papers.md
      - reference/plots.md
      - settings.md
      - model-file.md
      - glossary.md
  - Background:
      - methods.md
      - accuracy.md
      - performance.md
      - architecture.md
      - CONTRIBUTING.md
