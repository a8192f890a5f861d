PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-install test-vm lint bench schemas wheel clean

demo: $(VENV)/.has-demo
	$(BIN)/tocsin demo $(ARGS)

# Many tests wait on a broker or a process, so three workers suit even two cores.
test: $(VENV)/.has-test
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)

test-install: $(VENV)/.has-test wheel
	$(BIN)/pytest -n 2 tests/install.py $(ARGS)

test-vm: $(VENV)/.has-test wheel
	PATH="$$PATH:/usr/sbin:/sbin" $(BIN)/python -m tests.vm $(ARGS)

lint: $(VENV)/.has-lint $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

schemas: $(VENV)/.has-test
	for name in site events; do $(BIN)/tocsin schema $$name >schemas/$$name.json; done

# The constraints go by the environment, since only that reaches pip's build environment.
wheel: | $(BIN)/python
	rm -f dist/tocsin-*.whl
	PIP_CONSTRAINT=constraints.txt $(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .

clean:
	rm -rf $(VENV) .vm dist .mypy_cache .ruff_cache .pytest_cache .hypothesis .import_linter_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that the demo does not wait for the test tools.
$(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[$*]'
	touch $@
