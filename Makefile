PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test test-checked lint reproduce benchmarks

demo: $(READY)
	$(BIN)/mspm-uq run studies/weld_temperature.toml --out results/demo
	@echo "The picture is results/demo/states.png"

test: $(READY)
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

test-checked: $(READY)
	MSPM_UQ_CHECK_INDICES=1 $(BIN)/pytest -q -n auto --maxprocesses 4 tests/test_random_*.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

reproduce: $(READY)
	$(BIN)/python validation/reproduce.py results/papers

# BASELINE names weld_by_hand.py, and ALARM the ALARM network; see docs/performance.md.
benchmarks: $(READY)
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[benchmarks]"
	$(BIN)/python benchmarks/run.py $(if $(BASELINE),--baseline $(BASELINE)) $(if $(ALARM),--alarm $(ALARM)) $(ONLY)

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[dev]"
	touch $@
