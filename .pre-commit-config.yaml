# The tools come from the active environment, so their versions are pinned once: in pyproject.toml's group `lint`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, pyi, jupyter, markdown]
      - id: cython-lint
        name: cython-lint
        entry: cython-lint
        language: system
        files: ^src_cython/.*\.(pyx|pxi|pxd)$
      - id: lint-imports
        name: lint-imports
        entry: lint-imports --no-cache
        language: system
        files: ^mcllh_root/
        pass_filenames: false
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^mcllh_root/
        pass_filenames: false
        stages: [pre-push]
default_install_hook_types: [pre-commit, pre-push]
