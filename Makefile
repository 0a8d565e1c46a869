PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

# torch and torchvision must be a matching pair. These are the tested ones.
ifeq ($(shell uname -m),x86_64)
TORCH ?= torch==2.14.1 torchvision==0.29.1
else
TORCH ?= torch==2.9.1 torchvision==0.24.1
endif

.PHONY: run test lint install benchmark

run: $(READY)
	$(BIN)/spfl run $(ARGS)

test: $(READY)
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(READY)
	$(BIN)/pip install -q -e '.[benchmarks]'
	$(BIN)/python benchmarks/speed.py $(ARGS)

install: $(READY)

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("spfl needs Python 3.11 or newer. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install $(TORCH) -e '.[simulation,slurm,datasets,dev]'
	touch $@
