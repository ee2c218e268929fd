# `make check` and `make test` do all set-up themselves.
PYTHON ?= python3
BIN := .venv/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
# Programs that the tests use as peers, as program:Debian package.
PEERS := tshark:tshark log2asc:can-utils sigrok-cli:sigrok-cli strace:strace mbpoll:mbpoll lua5.2:lua5.2 lua5.4:lua5.4 luacheck:lua-check

.PHONY: check test lint lowest docs peers

check: .venv/installed
	$(BIN)/canproof check

test: .venv/installed peers
	$(BIN)/pytest -n 4 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The program on the oldest libraries that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/pip install --quiet --disable-pip-version-check . $$($(PYTHON) .ci/lowest.py)
	.venv-lowest/bin/canproof check usbcan
	for capture in usbcan-variable standard-fd modbus-rtu; do \
		.venv-lowest/bin/canproof decode -V captures/$$capture.pcapng >/dev/null || exit; done
	.venv-lowest/bin/canproof decode tests/analyzer/files/vector.blf --dbc tests/analyzer/files/signals.dbc
	.venv-lowest/bin/canproof stats tests/analyzer/files/candump.log
	.venv-lowest/bin/canproof check can316 --only gateway
	.venv-lowest/bin/python -c 'import filelock; filelock.FileLock(".venv-lowest/lock", is_singleton=True)'

docs: .venv/installed
	$(BIN)/python -m analyzer.conformance.reports.coverage

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "canproof needs Python 3.11 or later: make PYTHON=python3.11")'
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || { $(SUDO) apt-get update -qq && $(SUDO) apt-get install -y -qq python3-venv; }
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check -e '.[dev]'
	$(BIN)/python -m compileall -q analyzer dissectors
	@touch $@

peers:
	@missing=; for peer in $(PEERS); do command -v $${peer%:*} >/dev/null || missing="$$missing $${peer#*:}"; done; \
	if [ -z "$$missing" ]; then :; \
	elif command -v apt-get >/dev/null; then \
		$(SUDO) apt-get update -qq && $(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $$missing; \
	else echo "Tests that need these programs will be skipped:$$missing"; fi
