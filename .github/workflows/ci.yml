name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      # The script installs uv, and uv the Python of .python-version.
      - run: bash .ci/run

  # The checks above do not depend on the system, so only the tests are repeated.
  tests:
    strategy:
      fail-fast: false
      matrix:
        # x86-64 and Apple silicon.
        os: [windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    env:
      PYTHONUTF8: "1"
    steps:
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - run: pipx install uv
      - run: uv run pytest
