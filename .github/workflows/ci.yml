name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    env:
      DOLFINX_FROM: conda
      # Some cloud hosts show network devices that UCX cannot open, and MPI then fails to start.
      UCX_TLS: self,sm,tcp
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version-file: .python-version
          cache: pip
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - run: sudo sh tools/system-libraries
      # The tests that need other laboratories' measurements skip themselves here.
      - run: .ci/run
