name: CI
on:
  push: {branches: [main]}
  pull_request:
permissions: {contents: read}
jobs:
  test:
    runs-on: ubuntu-latest
    container: rust:1.95-bookworm
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-go@v5
        with: {go-version-file: scripts/control-plane/go.mod, cache: false}
      - uses: actions/cache@v4
        with:
          path: ~/.cache/efface
          key: test-${{ hashFiles('Cargo.lock', 'scripts/**') }}
          restore-keys: test-
      - run: apt-get update && apt-get install --yes python3-venv && rustup component add clippy rustfmt
      - run: .ci/run
      - run: scripts/test-install
  kind:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
        # The tests upgrade from release 1, which is built from its commit.
        with: {fetch-depth: 0}
      - uses: actions/setup-go@v5
        with: {go-version-file: scripts/control-plane/go.mod, cache: false}
      - run: scripts/test-on-kind
