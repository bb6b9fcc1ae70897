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
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # One check installs from the repository's own history.
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Install pdflatex, for the tests of the LaTeX tables
        run: |
          sudo apt-get update -qq
          sudo apt-get install -qq -y --no-install-recommends texlive-latex-recommended
      - run: bash .ci/run
