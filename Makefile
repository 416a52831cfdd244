# Needs Python 3.11 or newer. Choose another interpreter with `make demo PYTHON=python3.12`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := $(VENV)-lowest
# A file stays with one worker, so that two do not compile the same structure.
TEST_ARGS ?= -n auto --dist loadfile
# Idle BLAS threads take cores from the workers, and disturb timings.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test test-lowest bench lint

demo: $(VENV)/.installed
	$(BIN)/python -m flexmpc_casadi paper

test: $(VENV)/.installed-dev
	$(ONE_THREAD) $(BIN)/python -m pytest $(TEST_ARGS)

# The tests on the lowest version of each dependency that pyproject.toml allows. Those need Python 3.11.
test-lowest: $(LOWEST)/.installed
	$(ONE_THREAD) $(LOWEST)/bin/python -m pytest $(TEST_ARGS)

# Choose a part with `make bench BENCH_ARGS='-k problem2'`. BENCH_WITHOUT=qocogen saves the slow builds.
# `BENCH_ARGS='--baseline COMMIT'` adds the comparisons with that commit.
bench: $(VENV)/.installed-bench
	$(ONE_THREAD) $(BIN)/python -m pytest benchmarks \
		--benchmark-columns=median,max,rounds $(BENCH_ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy flexmpc_casadi
	$(BIN)/lint-imports --no-cache --no-logo

# Each stamp is written last, so an interrupted set-up is done again.
$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed; set PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable .
	@touch $@

# Newer versions of pyparsing warn about how the oldest matplotlib calls them.
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check uv
	$(LOWEST)/bin/python -m uv pip install --quiet --resolution lowest-direct --editable ".[test]" pyparsing==3.1.1
	@touch $@

# .installed-NAME adds the extra NAME of pyproject.toml.
$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*]"
	@touch $@
