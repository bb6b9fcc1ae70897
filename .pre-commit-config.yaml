# The hooks use the environment that `make lint` builds, so they agree with CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and import-linter
        entry: make -s lint
        language: system
        pass_filenames: false
        types_or: [python, markdown, toml]
