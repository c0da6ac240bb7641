# The last three are for the stand-in USRPs, which are compiled when first used.
RADIO_PACKAGES = python3-venv gnuradio libiio0 libiio-utils python3-uhd python3-soapysdr \
	uhd-soapysdr libsoapysdr-dev g++
# The slower tests open GNU Radio Companion, and deploy over SSH to hosts in network namespaces.
ALL_PACKAGES = $(RADIO_PACKAGES) xvfb xauth gir1.2-gtk-3.0 python3-gi-cairo \
	git iproute2 nftables openssh-client openssh-server python3-apt sudo systemd udev
BIN = .venv-test/bin
TINY_RUN = $(BIN)/aoi-testbed run experiments/quickstart.yaml --set slots=50 --set runs=1 --overwrite
DEMO := results/quickstart-$(shell date +%Y%m%d-%H%M%S)
SLOWER = slow or netns

# The tests that follow the wall clock come last, with nothing beside them.
define run-tests
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup -m "($(1)) and not realtime"
	$(BIN)/pytest -q -m "($(1)) and realtime"
endef

.PHONY: demo radio test test-all test-slower system-packages lint docs test-environment

demo: ## Install in .venv, run a tenth of the quickstart, and draw it
	@scripts/environment.sh plain .venv report
	.venv/bin/aoi-testbed run experiments/quickstart.yaml --set slots=100_000 --out $(DEMO)
	.venv/bin/aoi-testbed report $(DEMO)
	@echo "The figure of this table is $(DEMO)/report/quickstart-aoi.png"

radio: ## Install GNU Radio, libiio, UHD and SoapySDR with apt, and every extra in .venv
	@scripts/packages.sh $(RADIO_PACKAGES)
	@scripts/environment.sh radio .venv report,cluster,radio,deploy

test: lint ## Run the checks and the quick tests. It installs nothing outside .venv-test
	@echo "Compiling the kernels once, so that no test waits for them."
	@$(TINY_RUN) --out .venv-test/warm-sim >/dev/null & \
		$(TINY_RUN) --out .venv-test/warm-agents --backend agents >/dev/null && wait $$!
	$(call run-tests,not ($(SLOWER)))

test-all: system-packages ## Install what the slow and host-level tests need, and run every test
	@$(MAKE) test
	@$(MAKE) test-slower

test-slower: test-environment ## Only the tests that `make test` leaves out
	$(call run-tests,$(SLOWER))

system-packages:
	@scripts/packages.sh $(ALL_PACKAGES)

lint: test-environment docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Always from scratch, since Sphinx would not look again at an unchanged page whose target is gone.
docs: test-environment ## Build the manual as a site in build/docs. A broken link fails it
	rm -rf build/docs
	$(BIN)/sphinx-build -q -W --keep-going -c docs . build/docs

test-environment:
	@scripts/environment.sh best .venv-test dev
