# Each target makes the virtual environment it needs. `make PYTHON=/path/to/python` picks the
# interpreter, and ARGS goes to the command: `make test ARGS="-k restore"`. UV=uv installs with uv.

CANDIDATES := $(or $(PYTHON),python3 python3.14 python3.13 python3.12 python3.11 python)
DEMO := .venv-demo
DEV := .venv
LOWEST := .venv-lowest
INSTALLER = $(if $(UV),$(UV) pip install --python $(@D),$(@D)/bin/pip install --disable-pip-version-check)

# Tests start onlinesci and the checkers by name, so the environment goes first on the PATH.
# On busy cores, the threads of numpy and scikit-learn only wait for each other.
PYTEST = PATH="$(abspath $(<D))/bin:$$PATH" OMP_NUM_THREADS=1 \
  $(<D)/bin/pytest -n 4 --dist loadgroup --no-loadscope-reorder

# Between them, these use every dependency. MAIN_JOB=tests runs all.
MAIN_JOB := \
  tests/released/test_deployments.py tests/faust_apps/test_attach.py tests/kafka/test_worker.py \
  tests/kafka/test_clients.py tests/released/test_commands.py tests/faust_apps/test_interface.py \
  tests/producers/test_formats.py tests/producers/test_registry.py tests/test_demo.py \
  tests/offline/test_report.py tests/experiments/test_baselines.py tests/experiments/test_compare.py \
  tests/models/test_sklearn.py tests/tables tests/formats tests/monitoring/test_exporter.py \
  tests/offline/test_frames.py tests/producers/test_tokens.py tests/test_api.py tests/test_config.py \
  -k "not memory and not wheel and not limit and not renew"

.PHONY: help demo test test-lowest kafka lint soak failover footprint benchmark

help:
	@echo "make demo         the whole pipeline on an embedded broker"
	@echo "make test         the tests; those on Kafka need Docker, or Java 17 and Maven"
	@echo "make test-lowest  the main job's tests, on the lowest versions that are declared"
	@echo "make kafka        Apache Kafka on localhost:9092, until Ctrl-C (Java 17 and Maven)"
	@echo "make lint         style, types and the direction of imports"
	@echo "make soak         100 faults on real workers and three brokers (Java 17 and Maven)"
	@echo "make failover     the pause in output when a broker is lost (Java 17 and Maven)"
	@echo "make footprint    the disk that state and journal take (Java 17 and Maven)"
	@echo "make benchmark    the worker against its peers (JDK 17 and Maven)"

demo: $(DEMO)/installed
	$(DEMO)/bin/onlinesci demo $(ARGS)

test: $(DEV)/installed
	$(PYTEST) $(ARGS)

test-lowest: $(LOWEST)/installed
	$(PYTEST) $(MAIN_JOB) $(ARGS)

kafka: $(DEV)/installed
	$(DEV)/bin/python -m tests.support.broker $(ARGS)

lint: $(DEV)/installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports

soak: $(DEV)/installed
	$(DEV)/bin/python -m tests.faults.soak $(ARGS)

failover: $(DEV)/installed
	$(DEV)/bin/python -m benchmarks.failover $(ARGS)

footprint: $(DEV)/installed
	$(DEV)/bin/python -m benchmarks.footprint $(ARGS)

benchmark: $(DEV)/installed
	$(DEV)/bin/python -m benchmarks $(ARGS)

$(DEMO)/installed: INSTALL := --editable .
$(DEV)/installed: INSTALL := --editable '.[dev]'
$(LOWEST)/installed: INSTALL := --editable '.[dev]' --constraint $(LOWEST)/constraints.txt
$(LOWEST)/installed: PREPARE := $(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/constraints.txt
$(LOWEST)/installed: .ci/lowest.py
$(DEMO)/installed $(DEV)/installed $(LOWEST)/installed: pyproject.toml
	@test -x $(@D)/bin/pip || { \
	  for python in $(CANDIDATES); do \
	    "$$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || continue; \
	    echo "$$python -m venv $(@D)"; \
	    "$$python" -m venv --clear $(@D) && exit 0; \
	  done; \
	  echo "OnlineSCI needs Python 3.11 or later, with its venv module. Tried: $(CANDIDATES)." >&2; \
	  echo "Install one, or name it: make PYTHON=/path/to/python $(MAKECMDGOALS)" >&2; \
	  exit 1; }
	$(PREPARE)
	$(INSTALLER) --quiet $(INSTALL)
	@touch $@
