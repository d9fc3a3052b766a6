site_name: lfi_torch
site_dir: output/manual
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false  # Pygments colours the code as the site is built, so it needs no network
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              warnings: false
            merge_init_into_class: true
            separate_signature: false
            filters:
              - "!^_"
              # The hooks that Lightning and torch call.
              - "!^(on_.*|setup|teardown|configure_optimizers|.*_dataloader|.*_extra_state)$"
              - "!^((optimizer|training|validation)_step|load_state_dict)$"
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
      pygments_lang_class: true
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
hooks:
  - scripts/manual_mathematics.py
extra_css:
  - style.css
nav:
  - Getting started:
      - index.md
      - installing.md
      - concepts.md
      - lynx-hare.md
      - influenza.md
      - theophylline.md
      - comparing-models.md
      - switching.md
      - questions.md
  - How to:
      - choosing.md
      - problems.md
      - measurement-error.md
      - studies.md
      - checks.md
      - after-the-posterior.md
      - long-runs.md
      - command-line.md
      - files-and-programs.md
      - extending.md
  - Methods:
      - methods.md
      - default-method.md
      - bolfi.md
      - history-matching.md
      - romc.md
      - avo.md
      - abc.md
      - neural.md
  - Reference:
      - reference.md
      - measurements.md
      - limits.md
      - architecture.md
      - ablation.md
      - bibliography.md
