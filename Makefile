PYTHON ?= python3
BIN := .venv/bin
ULAB := node_modules/@micropython/micropython-webassembly-pyscript
# One more than the cores, as many tests wait on a port or a clock.
PYTEST := $(BIN)/pytest --dist worksteal -n $(shell expr $$(getconf _NPROCESSORS_ONLN) + 1)
# The tests that start no command and run no long plant.
QUICK := $(addprefix tests/, inputs screening test_lifecycle.py test_toy_kind.py test_wording.py \
	test_plots.py core/test_pipes.py core/test_plan_file.py feed/test_waveguide.py feed/test_design.py \
	gas/test_gas_model.py waves/test_wave_plant.py node/test_modbus.py node/test_trigger.py \
	logs/test_tables.py logs/test_times.py logs/test_tag_lists.py suites/test_expectations.py \
	monitor/test_alarms.py monitor/test_store.py monitor/test_notifications.py)

# Python compiles what it imports, once; pip would compile 0.2 GB, most of which is never used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick lint suite quick-suite docs peers

demo: .venv/.installed
	$(BIN)/linewalker demo

test:
	$(MAKE) --no-print-directory -j3 lint suite

quick:
	$(MAKE) --no-print-directory -j2 lint quick-suite

suite: .venv/.installed-test peers
	$(PYTEST)

quick-suite: .venv/.installed-test
	$(PYTEST) $(QUICK)

lint: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed
	$(BIN)/python -m linewalker_tools.register_page > docs/registers.md

# The outside programs that tests compare against. Without one its tests skip; in CI they fail.
peers:
	-@sh .ci/need npm:npm mbpoll:mbpoll openssl:openssl qemu-xtensa:qemu-user mosquitto:mosquitto \
		chromedriver:chromium,chromium-driver,chromium-sandbox,fonts-liberation
	-@test -d $(ULAB) || npm install --silent --no-package-lock --no-audit --no-fund

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	@touch $@

.venv/.installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[test]'
	@touch $@ .venv/.installed
