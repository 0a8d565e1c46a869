PYTHON ?= python3
BIN := .venv/bin
CORE := .venv/.core
READY := .venv/.ready
LISTS := pyproject.toml constraints.txt

.PHONY: run test lint docs install benchmark

run: $(CORE)
	$(BIN)/spfl run $(ARGS)

test: $(READY)
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/mkdocs build --strict

benchmark: $(READY)
	$(BIN)/pip install -q -e '.[benchmarks]'
	$(BIN)/python benchmarks/speed.py $(ARGS)

install: $(READY)

$(CORE): $(LISTS)
	$(PYTHON) tools/install.py
	touch $@

$(READY): $(LISTS)
	$(PYTHON) tools/install.py all
	touch $(CORE) $@
