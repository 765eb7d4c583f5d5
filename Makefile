export PATH := $(CURDIR)/.venv/bin:$(PATH)
# Where DOLFINx comes from: conda or wheel. If this is empty, conda is tried first.
export DOLFINX_FROM
BIN := .venv/bin

.PHONY: demo test test-long install lint docs benchmarks environment

demo: install
	$(BIN)/cem-fenicsx demo --out out --overwrite

test: .venv/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not long"
	$(BIN)/mpirun -n 2 $(BIN)/pytest -q -m "mpi and not long" -p no:cacheprovider

test-long: .venv/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m long
	$(BIN)/mpirun -n 2 $(BIN)/pytest -q -m "mpi and long" -p no:cacheprovider

install: .venv/.package

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/sphinx-build -W --keep-going -q docs docs/_build

benchmarks: .venv/.benchmark
	$(BIN)/python benchmarks/run.py

environment:
	@sh tools/environment

# A stamp for the package, and one for each extra of pyproject.toml that is installed.
.venv/.%: pyproject.toml environment.yml | environment
	@extras=$(filter-out package,$*); [ -d .venv/conda-meta ] || extras=binary$${extras:+,$$extras}; \
	echo "Installing .$${extras:+[$$extras]} with pip"; \
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".$${extras:+[$$extras]}"
	@$(BIN)/python -m compileall -q src forms
	@touch $@
