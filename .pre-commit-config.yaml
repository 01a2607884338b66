# The checks of `make lint`, before each commit. Turn them on with `.venv/bin/pre-commit install`.
# They use the tools that `make install` put in .venv, so they download nothing and agree with CI.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types: [python]
        require_serial: true
      # A change in one file can break another, so these two check the whole project.
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: \.py$|^pyproject\.toml$
        pass_filenames: false
      - id: lint-imports
        name: import layers
        entry: .venv/bin/lint-imports
        language: system
        files: ^raywx/.*\.py$|^pyproject\.toml$
        pass_filenames: false
