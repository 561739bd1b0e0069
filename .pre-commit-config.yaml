# These hooks use the tools of the active environment: pip install -e ".[dev]"
repos:
  - repo: local
    hooks:
      - id: ruff-format
        name: format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: nbdev-clean
        name: clean the notebooks
        entry: nbdev-clean
        language: system
        files: ^nbs/
        pass_filenames: false
      - id: nbdev-export
        name: export the package
        entry: nbdev-export
        language: system
        files: ^(nbs|mmplrnn)/
        pass_filenames: false
