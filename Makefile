PYTHON ?= python3
BIN := .venv/bin
# Compiling only what gets imported shortens the set-up, as long as Python may keep the result.
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE
FUZZ_SECONDS ?= 600
FUZZ_TARGETS := wrapped sidecar manifest link records datagram oneway admin toxics
# Something of every layer, in well under half a minute.
QUICK_TESTS := tests/codes tests/frame/test_decoder.py tests/storage tests/test_formats.py \
	tests/files/container tests/files/sidecar tests/files/wrapped tests/files/sets/test_store.py \
	tests/datagram tests/oneway/test_window.py tests/link/wire tests/link/test_recovery.py tests/link/test_session.py \
	tests/aio/test_api.py tests/service/cli/test_main.py tests/test_source.py tests/test_surface.py

.PHONY: demo test test-quick test-containers lint harness bench fuzz trials soak mutants clean

demo: .venv/has-base
	@$(BIN)/hamstream demo

test: .venv/has-test
	$(BIN)/pytest -n 3 --dist worksteal -m "not containers" $(ARGS)

test-quick: .venv/has-test
	$(BIN)/pytest -n 2 --dist worksteal $(QUICK_TESTS) $(ARGS)

# Apart, because on a fresh machine the images take longer to build than all other tests to run.
test-containers: .venv/has-test
	$(BIN)/pytest -n 2 -m containers tests/service/harness $(ARGS)

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy docker/probe.py
	$(BIN)/lint-imports --no-logo

harness: .venv/has-base
	$(BIN)/hamstream harness $(ARGS)

# From a real install: an editable one slows every start of Python, which would flatter us.
bench:
	sh .ci/apt-install socat kcptun gensio-bin iperf3 lrzsz
	rm -rf build/lib
	$(PYTHON) -m venv build/bench
	build/bench/bin/pip install --quiet '.[bench]'
	build/bench/bin/python -m benchmarks $(ARGS)

fuzz: $(FUZZ_TARGETS:%=fuzz-%)

fuzz-%: .venv/has-fuzz
	$(BIN)/python -m tests.fuzz.run $* $(FUZZ_SECONDS)

trials: .venv/has-base
	$(BIN)/python -m benchmarks.trials $(ARGS)

soak: .venv/has-base
	$(BIN)/python -m benchmarks.soak $(ARGS)

mutants: .venv/has-test .venv/has-mutants
	$(BIN)/mutmut run
	$(BIN)/mutmut results

clean:
	rm -rf .venv build dist *.egg-info

.venv/has-base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("hamstream needs Python 3.11 or later: set PYTHON=")'
	@echo "Setting up .venv"
	@$(PYTHON) -m venv .venv
	@$(INSTALL) .
	@touch $@

# Or make deletes a stamp that only a pattern asks for, and installs again each time.
.PRECIOUS: .venv/has-%
.venv/has-%: .venv/has-base
	@echo "Installing the $* tools"
	@$(INSTALL) '.[$*]'
	@touch $@
