PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv-lowest
FACTOR := robust_factor_1,robust_factor_2,robust_factor_3,robust_factor_4,robust_factor_5,robust_factor_6
export MLFLOW_DISABLE_TELEMETRY := true

.PHONY: demo test test-slow test-lowest test-long calibration mutants lint test-services test-wheel bench reproduce docs

demo: .venv/.run
	$(BIN)/stagewise

test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2

test-slow: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 -m "slow and not long"

# The quick and the slow tests, with every declared dependency at its floor.
test-lowest: $(LOWEST)/.ready
	OMP_NUM_THREADS=1 $(LOWEST)/bin/pytest -q -n 2 -m "not services and not long"

# COMBINATIONS sets how many mixes of features are tried.
test-long: .venv/.dev
	$(BIN)/pytest -q -n 2 -m "" tests/test_combinations.py --combinations $(or $(COMBINATIONS),1500)
	$(BIN)/pytest -q -m long

# The tables of false alarms in docs/results.md and sweeps.md: 200 runs of each null, on two cores.
calibration: .venv/.dev
	$(BIN)/python tests/results/test_calibration.py 200 2
	$(BIN)/python tests/results/test_sweep_calibration.py 200 2

mutants: .venv/.dev
	$(BIN)/python tests/mutants.py 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Real Dask and MLflow servers on 127.0.0.1, and Chromium with its driver on PATH.
test-services: .venv/.dev
	$(BIN)/pytest -q -m services

# Installs into a fresh environment of $(PYTHON). FROM=git installs from the repository instead.
test-wheel: .venv/.dev
	$(BIN)/python tests/installed.py $(PYTHON) $(FROM)

# ONLY="robust peers" picks some.
bench: .venv-peers/.ready
	.venv-peers/bin/python benchmarks/run.py $(ONLY)

reproduce: .venv/.dev
	$(BIN)/stagewise -m n_jobs=-1 strategies.MPR2.d=null,1,3 \
	  experiment=robust_normal_1,robust_normal_2,robust_normal_3,robust_normal_4
	$(BIN)/stagewise -m n_jobs=-1 experiment=$(FACTOR)
	$(BIN)/stagewise -m n_jobs=-1 experiment=$(FACTOR) strategies.MPR2.d=25 strategies.SPMV.risk_aversion=0.9
	$(BIN)/stagewise -m n_jobs=-1 experiment=downside_1,downside_2,downside_3,downside_4
	$(BIN)/stagewise experiment=downside_tradeoff n_jobs=-1
	$(BIN)/stagewise -m experiment=affine_strategic task=plan,frontier,compare paths=10000
	$(BIN)/stagewise experiment=affine_followed

docs: .venv/.dev
	$(BIN)/python -c "from stagewise.app import catalog; catalog.write_reference('docs/config.md')"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e '.[data]'
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e '.[dev]'
	touch $@ .venv/.run

# The peers get an environment of their own, since cvxportfolio is under the GPL.
.venv-peers/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install -q -e '.[peers,data]'
	touch $@

# Some floors have no wheel for a later Python than 3.11.
$(LOWEST)/.ready: pyproject.toml tests/lowest.py
	$(if $(shell python3.11 -V 2>/dev/null),python3.11,$(PYTHON)) -m venv $(LOWEST)
	$(LOWEST)/bin/pip install -q 'uv>=0.13' packaging
	$(LOWEST)/bin/python tests/lowest.py
	touch $@
