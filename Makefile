PYTHON ?= $(firstword $(foreach name,python3 python3.13 python3.14 python3.12 python3.11,\
	$(shell $(name) -c 'import sys; (3, 11) <= sys.version_info < (3, 15) and print("$(name)")' 2>/dev/null)))
BIN := .venv/bin
PIP := $(BIN)/pip --quiet --disable-pip-version-check
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n 3 --dist loadscope
TOOLS := .tools/sam/bin
SAM := $(TOOLS)/sam
# SAM's environment has all that `sgc deploy` and `sgc destroy` import, so these targets need no torch.
STACK = PYTHONPATH=master:functions/worker SGC_SAM=$(SAM) $(TOOLS)/python -m sgc.cli.stack_commands
export SAM_CLI_TELEMETRY := 0

.PHONY: help install train test test-slow lint docs bench invoke test-layer deploy destroy

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## /{printf "  make %-11s %s\n", $$1, $$2}' Makefile

install: .venv/.installed ## Create .venv, with the sgc command in .venv/bin

train: install ## Train; pass flags with ARGS="..."
	@$(BIN)/sgc train $(ARGS)

test: .venv/.development ## Run the tests, except the slow end-to-end ones
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: .venv/.development ## Run the slow end-to-end tests; those in AWS's emulator need `make test-layer` first
	$(PYTEST) -m slow $(ARGS)

lint: .venv/.development ## Run ruff, mypy and the import rules
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.development ## Write the settings reference from the settings
	$(BIN)/python scripts/settings_reference.py > docs/reference/settings.md

bench: .venv/.development ## Measure overheads against their baselines; pick some with ARGS="..."
	@$(BIN)/python -m benchmarks $(ARGS)

invoke: install ## Run the Lambda handler here, on a sample event
	@$(BIN)/python scripts/invoke.py

test-layer: .venv/.development $(SAM) .tools/runtime ## Validate the template, and build it for this Python
	$(SAM) validate --lint --region us-east-1
	PATH="$(CURDIR)/$(BIN):$$PATH" SGC_LAYER_PYTHON=$$($(BIN)/python -c 'import sys; print(*sys.version_info[:2], sep=".")') \
		SGC_LAYER_KEEP_WHEELS="$(CURDIR)/.tools/wheels" $(SAM) build --build-dir .aws-sam/test-build

deploy: $(TOOLS)/sam ## Build and deploy the stack; pass flags of `sgc deploy` with ARGS="..."
	@$(STACK) deploy $(ARGS)

destroy: $(TOOLS)/sam ## Ask, empty the bucket, and delete the stack
	@$(STACK) destroy $(ARGS)

NEED_PYTHON = $(or $(PYTHON),$(error sgc needs Python 3.11 to 3.14; install one, or pass PYTHON=/path/to/python))

.venv/.installed: pyproject.toml constraints.txt
	@$(NEED_PYTHON) scripts/machine.py
	@echo "Installing into .venv" >&2
	@$(NEED_PYTHON) -m venv .venv
	@# On Linux, PyPI's torch brings gigabytes of CUDA, so look for the CPU build first.
	@test "$$(uname)" != Linux || $(PIP) install --no-deps torch==2.13.0+cpu 2>/dev/null \
		|| $(PIP) install --no-deps --index-url https://download.pytorch.org/whl/cpu torch==2.13.0 >&2 || true
	@$(PIP) install --constraint constraints.txt --editable . >&2
	@touch $@

.venv/.development: .venv/.installed
	$(PIP) install --constraint constraints.txt --editable '.[dev]'
	@touch $@

# SAM pins its own boto3 and click, so it gets an environment to itself.
$(TOOLS)/sam:
	$(NEED_PYTHON) -m venv .tools/sam
	$(TOOLS)/pip --quiet --disable-pip-version-check install aws-sam-cli==1.170.0

.tools/runtime: | .venv/.installed
	$(PIP) install --target $@ awslambdaric==4.2.2
