VENV ?= .venv
BIN := $(VENV)/bin
export PYTHON
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test test-long lint packaging lowest verify bench docs docs-quick

demo: $(VENV)/installed
	test -f out/demo/model.toml || $(BIN)/bayesdemog init out/demo
	$(BIN)/bayesdemog fit out/demo/model.toml --out out/demo/results --seed 1

test: $(VENV)/installed-dev
	$(BIN)/python -m compileall -q bayesdemog
	$(BIN)/pytest -q -n auto --dist worksteal -m "not (long or statistics)"

test-long: $(VENV)/installed-dev
	$(BIN)/pytest -q -n auto --dist worksteal -m long

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The wheel alone, outside the checkout, must do the main job.
packaging: $(VENV)/installed-dev
	python=$(abspath $(BIN))/python && scratch=$$(mktemp -d) && trap 'rm -rf "$$scratch"' EXIT && \
	$$python -m build --outdir "$$scratch" . >/dev/null && cd "$$scratch" && \
	$$python -m pip install -q --no-deps --target site ./*.whl && export PYTHONPATH=site && \
	site/bin/bayesdemog init x && site/bin/bayesdemog fit x/model.toml --out x/out --seed 1

lowest:
	scratch=$$(mktemp -d) && trap 'rm -rf "$$scratch"' EXIT && $$(sh .ci/find-python) -m venv "$$scratch" && \
	"$$scratch/bin/python" .ci/lowest_versions.py > "$$scratch/lowest.txt" && \
	"$$scratch/bin/pip" install -q -c "$$scratch/lowest.txt" -e ".[dev]" && "$$scratch/bin/pytest" -q -n auto

verify: $(VENV)/installed-dev
	$(BIN)/python -m tests.verification $(PARTS)

bench: $(VENV)/installed
	$(BIN)/python -m tests.benchmarks $(PARTS)

# Runs every example and notebook, stores their results, and builds out/site. PAGES runs only some.
docs: $(VENV)/installed-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m docs.manual $(PAGES)

docs-quick: $(VENV)/installed-dev
	$(BIN)/python -m docs.manual --quick

$(BIN)/python:
	python=$$(sh .ci/find-python) && "$$python" -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	touch $@

$(VENV)/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[dev]"
	touch $@ $(VENV)/installed
