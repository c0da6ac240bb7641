RADIO_PACKAGES = python3-venv gnuradio libiio0 libiio-utils
# The tests open GNU Radio Companion, and deploy over SSH to hosts in network namespaces.
TEST_PACKAGES = $(RADIO_PACKAGES) xvfb xauth gir1.2-gtk-3.0 python3-gi-cairo \
	git iproute2 nftables openssh-client openssh-server python3-apt sudo systemd udev
BIN = .venv-test/bin
LEAVE_OUT = and not slow
TINY_RUN = $(BIN)/aoi-testbed run experiments/quickstart.yaml --set slots=50 --set runs=1 --overwrite

.PHONY: demo radio test test-all lint test-environment

demo: ## Install in .venv, and run the quickstart
	@scripts/environment.sh plain .venv report
	.venv/bin/aoi-testbed run experiments/quickstart.yaml

radio: ## Install GNU Radio and libiio with apt, and every extra in .venv
	@scripts/environment.sh radio .venv report,cluster,radio,deploy $(RADIO_PACKAGES)

test: lint ## Run the checks and tests
	@echo "Compiling the kernels once, so that no test waits for them."
	@$(TINY_RUN) --out .venv-test/warm-sim >/dev/null & \
		$(TINY_RUN) --out .venv-test/warm-agents --backend agents >/dev/null && wait $$!
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup -m "not realtime $(LEAVE_OUT)"
	@# A stall of the whole machine can fail a test that follows the clock, so it gets a second try.
	$(BIN)/pytest -q -m realtime || $(BIN)/pytest -q -m realtime --last-failed

test-all: ## The same, with the slow tests too
	@$(MAKE) test LEAVE_OUT=

lint: test-environment
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

test-environment:
	@scripts/environment.sh best .venv-test dev $(TEST_PACKAGES)
