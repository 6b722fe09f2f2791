site_name: ingrape
site_description: Optimal control of open quantum systems with coherent and incoherent controls, in JAX
site_dir: out/site
strict: true
use_directory_urls: false  # so that the site opens from a folder, with no server
hooks: [docs/site_hooks.py]
exclude_docs: |
  /site_hooks.py
  __pycache__/
not_in_nav: |
  /repository/

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.sections]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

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
            docstring_section_style: list
            line_length: 80
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Usage:
      - controls.md
      - goals.md
      - continuous-time.md
      - noise.md
      - laboratory.md
      - pipelines.md
      - optimisers.md
      - long-runs.md
      - transforms.md
      - extending.md
      - command-line.md
      - pulse-files.md
      - devices.md
      - from-qutip-qtrl.md
      - examples.md
  - Background:
      - conventions.md
      - engines.md
      - corrections.md
      - benchmarks.md
      - architecture.md
  - Reference:
      - reference/index.md
      - reference/systems.md
      - reference/controls.md
      - reference/evolution.md
      - reference/problems.md
      - reference/penalties.md
      - reference/noise.md
      - reference/solvers.md
      - reference/lab.md
      - reference/files.md
      - reference/environment.md
      - reference/qubit.md
      - reference/gradients.md
      - reference/plot.md
      - reference/extend.md
