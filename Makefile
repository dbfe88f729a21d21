PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# All that the demo imports. `make test` installs the rest.
DEMO_NEEDS := chardet cloudpickle defusedxml filelock h5netcdf h5py jinja2 matplotlib numba platformdirs psutil pydantic rich SALib scipy tqdm typer
CHECK_PYTHON := $(PYTHON) -c 'import sys; sys.exit(None if (3, 11) <= sys.version_info < (3, 15) else "Python 3.11 to 3.14 is needed: make PYTHON=python3.11")'
# uv does not read pip's settings, so pip serves if uv is missing or fails.
install = { command -v uv >/dev/null && uv pip install -q --python $(BIN)/python $(1); } || $(BIN)/python -m pip install -q --no-compile $(1)
# Modules are compiled when first imported, not all at installation, so their bytecode must be kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-checked test-oldest lint reproduce benchmarks

demo: $(BIN)/mspm-uq
	@echo "Solving studies/demo.toml."
	$(BIN)/mspm-uq run studies/demo.toml --out results/demo
	@echo "The picture is results/demo/overview.png"

# The workers already fill the processors.
test: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

test-checked: $(READY)
	MSPM_UQ_CHECK_INDICES=1 $(BIN)/pytest -q -n auto --maxprocesses 4 -m hypothesis tests/solvers/test_random_*.py tests/analyses/records/test_random_*.py

# The lower bounds of pyproject.toml, all at once, in an environment of their own.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/ *"\([^>]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-oldest/bounds.txt
	$(call install,-r .venv-oldest/bounds.txt -e . pytest hypothesis)
	.venv-oldest/bin/pytest -q tests/end_to_end/test_dependencies.py
test-oldest: BIN := .venv-oldest/bin

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

reproduce: $(READY)
	$(BIN)/python validation/reproduce.py results/papers

# ALARM names the ALARM network, and CASES the folder of outside cases; see docs/performance.md.
benchmarks: $(READY)
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[benchmarks]"
	$(BIN)/python benchmarks/run.py $(if $(ALARM),--alarm $(ALARM)) $(if $(CASES),--cases $(CASES)) $(ONLY)

$(BIN)/mspm-uq:
	@$(CHECK_PYTHON)
	@echo "Installing what the demo needs into .venv. This takes about a minute."
	@$(PYTHON) -m venv .venv
	@$(call install,-c constraints.txt $(DEMO_NEEDS))
	@$(call install,--no-deps -e .)

$(READY): pyproject.toml constraints.txt
	@$(CHECK_PYTHON)
	@echo "Installing the package and its development tools into .venv."
	@$(PYTHON) -m venv .venv
	@$(call install,-c constraints.txt -e ".[dev]")
	touch $@
