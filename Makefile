PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := $(VENV)/lowest
NEWEST := $(VENV)/newest
NEWEST_PYTHON ?= 3.15
ON_DEVICE := analysis descent layerwise model inference/test_locality.py runs/test_finetuning.py
PAPER := depth_table comparison ablation sizes thresholds ppt3_crop loss_surfaces toeplitz_pictures

.PHONY: demo accelerator test test-device test-all test-lowest test-newest test-napari fuzz site paper benchmark wheel

demo: $(VENV)/.with-demo
	$(BIN)/python -m experiments.demo

# With a GPU, first install a JAX for it into the environment: docs/performance.md says how.
accelerator: $(VENV)/.with-demo
	$(BIN)/python -m experiments.accelerator --out accelerator

test: $(VENV)/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow"

# The tests of the numerics, on whatever device JAX finds.
test-device: $(VENV)/.with-test
	DEEPCAM_TEST_DEVICE=1 $(BIN)/pytest -m "not slow" $(addprefix tests/,$(ON_DEVICE))

# Ten minutes of damaged files for each parser that is not a library's.
fuzz: $(VENV)/.with-test
	DEEPCAM_FUZZ_SECONDS=600 $(BIN)/pytest --numprocesses 2 tests/formats -k long_fuzzing

test-all: test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow

# The tests, with the oldest release of each dependency that setup.cfg allows.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest --numprocesses 2 --dist loadfile

# The tests, with the newest release of everything. uv finds that Python, or downloads it.
test-newest: $(VENV)/.with-test
	$(BIN)/uv venv --quiet --clear --python $(NEWEST_PYTHON) $(NEWEST)
	$(BIN)/uv pip install --quiet --python $(NEWEST) --upgrade --only-binary scikit-image \
		--editable '.[test]' pip
	$(NEWEST)/bin/pytest --numprocesses 2 --dist loadfile

# The widget, from a wheel and outside the checkout. With no screen, run this under xvfb-run.
test-napari: $(VENV)/.with-test
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/napari
	$(BIN)/uv pip install --quiet --python $(VENV)/napari '.[napari]' pytest pytest-qt
	cp tests/test_viewer.py $(VENV)/napari
	cd $(VENV)/napari && bin/pytest --config-file /dev/null --rootdir . test_viewer.py

site: $(VENV)/.with-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/site
	@echo open build/site/index.html

paper: $(VENV)/.with-demo
	set -e; for name in $(PAPER); do $(BIN)/python -m experiments.paper.$$name; done
	$(BIN)/python -m experiments.tables

benchmark: $(VENV)/.with-benchmark
	$(BIN)/python -m experiments.benchmarks.speed
	$(BIN)/python -m experiments.benchmarks.race
	$(BIN)/python -m experiments.benchmarks.large_data
	$(BIN)/python -m experiments.tables

wheel: $(VENV)/.with-test
	$(BIN)/python -m build --wheel

# The environment, with one extra installed.
$(VENV)/.with-%: setup.cfg pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

# uv installs the many libraries that the tests check against several times as fast.
# tests/zeiss.py says why one of them has an environment of its own.
$(VENV)/.with-test: setup.cfg pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(VENV) --editable '.[test]'
	-$(BIN)/uv venv --quiet --clear --no-project --python '>=3.11,<3.14' $(VENV)/zeiss \
		&& $(BIN)/uv pip install --quiet --python $(VENV)/zeiss pylibCZIrw
	touch $@

$(LOWEST)/.installed: setup.cfg
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --no-deps \
		--extra microscopy --extra demo --output-file $(LOWEST)/versions.txt setup.cfg
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/versions.txt \
		--editable '.[test]'
	touch $@
