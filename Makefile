PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-vm lint bench wheel clean

demo: $(VENV)/.has-demo
	$(BIN)/tocsin demo $(ARGS)

test: $(VENV)/.has-test
	$(BIN)/pytest -n 2 $(ARGS)

test-vm: $(VENV)/.has-test wheel
	PATH="$$PATH:/usr/sbin:/sbin" $(BIN)/python -m tests.vm $(ARGS)

lint: $(VENV)/.has-lint $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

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
