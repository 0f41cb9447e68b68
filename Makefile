PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
BIN := .venv/bin
KERNELS := $(wildcard torch_specrank/kernels/*.[ch])

PYTEST := pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-oldest lint docs gpu bench

demo: .venv/.dev
	$(BIN)/specrank demo --out out/demo --overwrite

test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/$(PYTEST)
	OMP_NUM_THREADS=1 SPECRANK_KERNELS=0 SPECRANK_DATA= $(BIN)/$(PYTEST) tests/video/test_background.py tests/video/test_light.py

test-oldest: .venv-oldest/.dev
	OMP_NUM_THREADS=1 .venv-oldest/bin/$(PYTEST)

gpu: .venv/.dev
	$(BIN)/python -m benchmarks.gpu

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python docs/lint_reference.py

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --nitpicky --conf-dir docs . out/docs
	cp out/docs/README.html out/docs/index.html
	@echo "Open out/docs/index.html"

include benchmarks/sections.mk

.venv/.%: pyproject.toml setup.py constraints.txt $(KERNELS)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@

.venv-oldest/.dev: pyproject.toml constraints-oldest.txt
	$(OLDEST_PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet --constraint constraints-oldest.txt --editable ".[dev]"
	touch $@
