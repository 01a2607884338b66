PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Every Ray worker imports torch anew, which takes several times as long without cached bytecode.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-quick lint docs benchmark
install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/raywx demo

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadgroup --durations 15

# Without the tests that start Ray or take a second or more.
test-quick: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m 'not ray and not slow'

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site starts at site/index.html.
docs: install
	$(BIN)/python -m raywx.config.docgen > docs/config.md
	$(BIN)/mkdocs build --strict

benchmark: install
	$(BIN)/python jobs/benchmark.py --json runs/benchmark.json
