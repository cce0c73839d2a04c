name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # the tests take the earlier releases from the history
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: bash .ci/run
