PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CONSTRAINTS ?= constraints.txt
PYTHON_313 ?= python3.13
# Further environments, each for one check.
OTHERS := .venvs
HOME_ASSISTANT := $(OTHERS)/home-assistant
# Their tests, and the demo, import few of the installed modules, so pip need not compile all of them first.
ON_DEMAND := --no-compile
# Two versions of numba would overwrite each other's kernels, so the lowest has its own cache.
LOWEST := VENV=$(OTHERS)/lowest CONSTRAINTS=$(OTHERS)/lowest.txt PIP_FLAGS=$(ON_DEMAND) \
  NUMBA_CACHE_DIR=$(abspath $(OTHERS))/lowest/kernels

.PHONY: demo test test-slow test-3.13 test-lowest test-home-assistant test-install test-vm
.PHONY: kernels kernels-lowest lint score bench schemas references wheel clean

demo: PIP_FLAGS ?= $(ON_DEMAND)
demo: $(VENV)/.has-demo
	$(BIN)/tocsin demo $(ARGS)

# Many tests wait on a broker or a process, so three workers suit even two cores.
PYTEST := $(BIN)/pytest -n 3 --dist worksteal

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow $(ARGS)

test-3.13:
	$(MAKE) test VENV=$(OTHERS)/3.13 PYTHON=$(PYTHON_313) PIP_FLAGS=$(ON_DEMAND)

test-lowest kernels-lowest: $(OTHERS)/lowest.txt
	$(MAKE) $(@:-lowest=) $(LOWEST)

# The tests compile these if they must. CI does so beforehand, or each worker would.
kernels: $(VENV)/.has-test
	$(BIN)/tocsin compile -c config/fence.toml

test-home-assistant: $(VENV)/.has-test $(HOME_ASSISTANT)/.installed
	HOME_ASSISTANT_PYTHON=$(abspath $(HOME_ASSISTANT))/bin/python \
	  $(PYTEST) tests/home_assistant/check.py $(ARGS)

test-install: $(VENV)/.has-test wheel
	$(BIN)/pytest -n 2 tests/install.py $(ARGS)

test-vm: $(VENV)/.has-test wheel
	PATH="$$PATH:/usr/sbin:/sbin" $(BIN)/python -m tests.vm $(ARGS)

lint: $(VENV)/.has-lint $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

score: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.score $(ARGS)

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

schemas: $(VENV)/.has-test
	for name in site events; do $(BIN)/tocsin schema $$name >schemas/$$name.json; done

references: $(VENV)/.has-test
	$(BIN)/python docs/references.py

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
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) -c $(CONSTRAINTS) -e '.[$*]'
	touch $@

$(OTHERS)/lowest.txt: tests/floors.py pyproject.toml constraints.txt
	mkdir -p $(OTHERS)
	$(PYTHON) $< >$@

$(HOME_ASSISTANT)/.installed: tests/home_assistant/requirements.txt
	$(PYTHON_313) -m venv --clear $(HOME_ASSISTANT)
	$(HOME_ASSISTANT)/bin/python -m pip install --quiet $(ON_DEMAND) --no-deps -r $<
	touch $@

.DELETE_ON_ERROR:
