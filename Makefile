PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: install run test test-long test-slow test-slurm test-queue test-lowest lint bench clean

install: $(VENV)/.installed

run: $(VENV)/.installed
	$(BIN)/bellmanlp run bellmanlp/_templates/experiment.yaml --cluster cluster.yaml

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# Every test that `make test` leaves out.
test-long: test-slow test-slurm

test-slow: $(VENV)/.dev
	$(BIN)/pytest -m slow --numprocesses 2 --dist worksteal

# These two need root, and Debian's slurmctld, slurmd, slurm-client and munge.
test-slurm: $(VENV)/.dev
	$(BIN)/pytest -m slurm

test-queue: $(VENV)/.dev
	$(BIN)/pytest -m slurm -k can_be_seen_and_cancelled

# The lowest versions that pyproject.toml allows must work, and Macs must have wheels of all.
test-lowest: $(VENV)/.dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/lowest
	$(BIN)/uv pip install --quiet --python $(VENV)/lowest --resolution lowest-direct --editable .
	$(VENV)/lowest/bin/python .ci/lowest.py
	for mac in x86_64 aarch64; do MACOSX_DEPLOYMENT_TARGET=14.0 $(BIN)/uv pip compile --quiet \
		--only-binary :all: --python $(BIN)/python --python-platform $$mac-apple-darwin \
		pyproject.toml >/dev/null || exit 1; done

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Rewrites docs/benchmarks.md. For some sections only: make bench ONLY="peers scale"
bench: $(VENV)/.bench $(VENV)/mdpax/.installed
	MDPAX_PYTHON=$(VENV)/mdpax/bin/python $(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf $(VENV) .mypy_cache .ruff_cache .pytest_cache .hypothesis

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.installed
	$(PIP) --editable '.[$*]'
	touch $@

$(VENV)/mdpax/.installed: benchmarks/mdpax.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --requirement $<
	$(@D)/bin/pip install --quiet --no-deps mdpax==0.2.2
	touch $@
