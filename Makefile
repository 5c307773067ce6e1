# Each target makes the virtual environment it needs. `make PYTHON=/path/to/python` picks the
# interpreter, and ARGS goes to the command: `make test ARGS="-k restore"`.

CANDIDATES := $(or $(PYTHON),python3 python3.14 python3.13 python3.12 python3.11 python)
DEMO := .venv-demo
DEV := .venv

.PHONY: help demo test kafka lint soak benchmark

help:
	@echo "make demo       the whole pipeline on an embedded broker"
	@echo "make test       the tests; those on Kafka need Docker, or Java 17 and Maven"
	@echo "make kafka      Apache Kafka on localhost:9092, until Ctrl-C (Java 17 and Maven)"
	@echo "make lint       style, types and the direction of imports"
	@echo "make soak       100 faults on real workers and a real broker (Java 17 and Maven)"
	@echo "make benchmark  the worker against its peers (JDK 17 and Maven)"

demo: $(DEMO)/installed
	$(DEMO)/bin/onlinesci demo $(ARGS)

# Tests start onlinesci and the checkers by name, so the environment goes first on the PATH.
test: $(DEV)/installed
	PATH="$(CURDIR)/$(DEV)/bin:$$PATH" $(DEV)/bin/pytest -n 4 --dist loadfile --no-loadscope-reorder $(ARGS)

kafka: $(DEV)/installed
	$(DEV)/bin/python -m tests.support.broker $(ARGS)

lint: $(DEV)/installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports

soak: $(DEV)/installed
	$(DEV)/bin/python -m tests.faults.soak $(ARGS)

benchmark: $(DEV)/installed
	$(DEV)/bin/python -m benchmarks $(ARGS)

$(DEMO)/installed: PACKAGE := .
$(DEV)/installed: PACKAGE := .[dev]
$(DEMO)/installed $(DEV)/installed: pyproject.toml
	@test -x $(@D)/bin/pip || { \
	  for python in $(CANDIDATES); do \
	    "$$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || continue; \
	    echo "$$python -m venv $(@D)"; \
	    "$$python" -m venv --clear $(@D) && exit 0; \
	  done; \
	  echo "OnlineSCI needs Python 3.11 or later, with its venv module. Tried: $(CANDIDATES)." >&2; \
	  echo "Install one, or name it: make PYTHON=/path/to/python $(MAKECMDGOALS)" >&2; \
	  exit 1; }
	$(@D)/bin/pip install --quiet --disable-pip-version-check --editable '$(PACKAGE)'
	@touch $@
