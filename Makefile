PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test bench notebooks

demo: $(VENV)/.package
	$(BIN)/ctrl-phase compare --figures figures

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

# Run the notebooks and store their output, so that they read without running.
notebooks: $(VENV)/.test
	PATH="$(abspath $(BIN)):$$PATH" python -c "import glob, nbclient, nbformat; \
		[nbformat.write(nbclient.execute(nbformat.read(path, 4), record_timing=False), path) \
		for path in glob.glob('notebooks/*.ipynb')]"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
