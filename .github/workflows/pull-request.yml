name: pull request

on:
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run

  # A hosted runner is too noisy for its times to block a merge, so this job only reports.
  benchmarks:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    continue-on-error: true
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # asv builds the last release from the history
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Compare with the last release
        shell: bash
        continue-on-error: true
        run: make bench-compare | tee comparison.log
      - name: Report
        run: |
          grep -q '^| now over before' comparison.log ||
            echo "The comparison did not finish: see the log." >> "$GITHUB_STEP_SUMMARY"
          sed -n '/^| now over before/,$p' comparison.log >> "$GITHUB_STEP_SUMMARY"
