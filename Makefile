PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CONSTRAINTS ?= constraints.txt
PYTHON_313 ?= python3.13
# Further environments, each for one check.
OTHERS := .venvs
HOME_ASSISTANT := $(OTHERS)/home-assistant

.PHONY: demo test test-quick test-3.13 test-lowest test-home-assistant test-install test-vm
.PHONY: lint bench schemas wheel clean

demo: $(VENV)/.has-demo
	$(BIN)/tocsin demo $(ARGS)

# Many tests wait on a broker or a process, so three workers suit even two cores.
test: $(VENV)/.has-test
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)

# Without the tests that tests/slow.txt lists, so that CI has the time to repeat it.
test-quick: $(VENV)/.has-test
	$(BIN)/pytest -n 3 --dist worksteal $(addprefix --deselect=,$(shell grep '^tests/' tests/slow.txt)) $(ARGS)

test-3.13:
	$(MAKE) test-quick VENV=$(OTHERS)/3.13 PYTHON=$(PYTHON_313)

test-lowest: $(OTHERS)/lowest.txt
	$(MAKE) test-quick VENV=$(OTHERS)/lowest CONSTRAINTS=$<

test-home-assistant: $(VENV)/.has-test $(HOME_ASSISTANT)/.installed
	HOME_ASSISTANT_PYTHON=$(abspath $(HOME_ASSISTANT))/bin/python \
	  $(BIN)/pytest -n 3 --dist worksteal tests/home_assistant/check.py $(ARGS)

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
	rm -rf $(VENV) $(OTHERS) .vm dist .mypy_cache .ruff_cache .pytest_cache .hypothesis .import_linter_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that the demo does not wait for the test tools.
$(VENV)/.has-%: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c $(CONSTRAINTS) -e '.[$*]'
	touch $@

$(OTHERS)/lowest.txt: tests/floors.py pyproject.toml constraints.txt
	mkdir -p $(OTHERS)
	$(PYTHON) $< >$@

$(HOME_ASSISTANT)/.installed: tests/home_assistant/requirements.txt
	$(PYTHON_313) -m venv --clear $(HOME_ASSISTANT)
	$(HOME_ASSISTANT)/bin/python -m pip install --quiet --no-deps -r $<
	touch $@

.DELETE_ON_ERROR:
