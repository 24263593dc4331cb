name: Checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        script: [.ci/run, .ci/oldest, .ci/sanitize]
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # .ci/packages installs from a clone of this checkout
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"  # the oldest dependencies have wheels for it
      - run: ${{ matrix.script }}
