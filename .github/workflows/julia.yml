# Runs what needs the internet: juliapkg's download, the juliacall route and AlgebraicMultigrid.jl.
name: Julia

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  package:
    name: MultilevelLM.jl on Julia ${{ matrix.julia }}
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        julia: ["1.5", "1.10", "1"]
    steps:
      - uses: actions/checkout@v4
      - uses: julia-actions/setup-julia@v2
        with:
          version: ${{ matrix.julia }}
      - run: julia --project=julia -e 'import Pkg; Pkg.test()'
        env:
          JULIA_NUM_THREADS: "2"

  routes:
    name: Both routes, with AlgebraicMultigrid.jl
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: pip install -e ".[dev]"
      - run: pyml julia setup --source juliapkg
      - name: Fail here rather than let the tests skip
        run: |
          pyml julia status --json |
            jq --exit-status '.route == "juliacall" and .amg == "AlgebraicMultigrid.jl"'
      - name: Test the child route, and juliacall in a process of its own
        run: pytest tests/bridge
        env:
          PYML_JULIA_ROUTE: child
      - name: Test the backend through juliacall
        run: pytest tests/bridge/test_julia_backend.py
