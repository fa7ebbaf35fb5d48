# Needs no outside data: the tests that read any skip without it.
name: test
on: [push, pull_request]
permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        target: [test, test-lowest, test-newest]
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version-file: .python-version
      - run: sudo apt-get update && sudo apt-get install --yes ffmpeg mesa-vulkan-drivers
      - run: make ${{ matrix.target }}

  elsewhere:
    strategy:
      fail-fast: false
      matrix:
        system: [macos-latest, windows-latest]
    runs-on: ${{ matrix.system }}
    env:
      PYTHONUTF8: "1" # for the tests' own files; one test sets a code page for the program
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version-file: .python-version
      - run: python -m pip install --editable ".[test]"
      - run: deepcam restore docs/examples/cells.tif clean.tif --check
      - run: python -m pytest --numprocesses 2 --dist loadfile -m "not slow"
