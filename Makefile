export PATH := $(CURDIR)/.venv/bin:$(PATH)
BIN := .venv/bin

.PHONY: demo test install lint docs benchmarks system

demo: install
	$(BIN)/cem-fenicsx demo --out out --overwrite

test: .venv/.test
	$(BIN)/pytest -q -n 2 --dist worksteal
	$(BIN)/mpirun -n 2 $(BIN)/pytest -q -m mpi -p no:cacheprovider

install: .venv/.binary

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/sphinx-build -W --keep-going -q docs docs/_build

benchmarks: .venv/.benchmark
	$(BIN)/python benchmarks/run.py

system:
	@sh tools/system-libraries

$(BIN)/pip:
	python=$$(sh tools/find-python) && "$$python" -m venv .venv

# A stamp for each extra of pyproject.toml that is installed.
.venv/.%: pyproject.toml | $(BIN)/pip system
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[binary,$*]"
	$(BIN)/python -m compileall -q src forms
	@touch $@
