# The README's commands on each system. This workflow has not been run on GitHub yet.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - if: runner.os != 'Windows'
        run: make demo
      - if: runner.os != 'Windows'
        run: make test
      - if: runner.os == 'Linux'
        run: make lint docs
      - if: runner.os == 'Windows'
        shell: cmd
        env:
          OMP_NUM_THREADS: "1"
        run: |
          python -m venv .venv || exit /b 1
          .venv\Scripts\python -m pip install --constraint constraints.txt --editable ".[dev]" || exit /b 1
          .venv\Scripts\specrank demo --out out\demo --overwrite || exit /b 1
          .venv\Scripts\python -m pytest --numprocesses 2
