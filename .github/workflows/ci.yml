name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "0 4 * * 1" # weekly, since MDAnalysis has no upper bound and a new release may break us
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 240
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # .ci/packaging clones the checkout
          persist-credentials: false

      # .ci/packaging finds each as python3.N. The last one becomes python3, with which .ci/run tests.
      - uses: actions/setup-python@v6
        with:
          python-version: |
            3.11
            3.13
            3.12

      # Only the program: .ci/run installs the oldest and the newest GROMACS, and PLUMED, with it.
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none

      - name: Install GROMACS
        run: |
          sudo apt-get update -qq
          sudo DEBIAN_FRONTEND=noninteractive apt-get install -y -qq gromacs

      # AppArmor keeps the runner's own chromium from starting its sandbox. It allows that of Chrome.
      - name: Use Chrome as chromium
        run: |
          mkdir "$RUNNER_TEMP/browser"
          ln -s /usr/bin/google-chrome "$RUNNER_TEMP/browser/chromium"
          echo "$RUNNER_TEMP/browser" >>"$GITHUB_PATH"

      - name: Lint, types, tests and packaging
        run: bash .ci/run
