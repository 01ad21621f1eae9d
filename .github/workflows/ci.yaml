name: CI
on:
  push: {branches: [main]}
  pull_request:
permissions: {contents: read}
jobs:
  # Each command is a job of its own, and they run side by side. Together they are `.ci/run` and the test of the install.
  check:
    name: ${{ matrix.name }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - {name: lint, cache: lint, command: scripts/lint}
          - {name: Rust tests, cache: rust, command: scripts/test src}
          - {name: black-box tests 1, cache: black-box, command: scripts/install-tools && scripts/test tests --shard=1/3}
          - {name: black-box tests 2, cache: black-box, command: scripts/install-tools && scripts/test tests --shard=2/3}
          - {name: black-box tests 3, cache: black-box, command: scripts/install-tools && scripts/test tests --shard=3/3}
          - {name: install, cache: install, command: scripts/test-install}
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
          key: ${{ matrix.cache }}-${{ hashFiles('Cargo.lock', 'scripts/**') }}
          restore-keys: ${{ matrix.cache }}-
      - run: apt-get update && apt-get install --yes python3-venv && rustup component add clippy rustfmt
      - run: ${{ matrix.command }}
  kind:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
        # The tests upgrade from version 0.2.0, which is built from its commit.
        with: {fetch-depth: 0}
      - uses: actions/setup-go@v5
        with: {go-version-file: scripts/control-plane/go.mod, cache: false}
      - run: scripts/test-on-kind
