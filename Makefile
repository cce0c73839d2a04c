# Every target but test-gpu builds .venv first, and needs nothing but Python 3.10 or later.

PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin
# Naming torch again keeps any other package from replacing it.
INSTALL := $(BIN)/pip install --quiet "$(TORCH)"

# The demo: `make demo TASK=cheetah-run CHECKPOINT=PATH` plays other weights.
TASK ?= cartpole-swingup
BUDGET ?= 3000
EPISODES ?= 2
export CHECKPOINT

.PHONY: demo test test-slow test-triton test-cuda-source test-long test-gpu test-slurm lint doctor

demo: doctor
	$(BIN)/cmcgs compare $(TASK) --planners cmcgs-auto cem --value-weight 0 --policy-share 0 \
		--budget $(BUDGET) --match time --episodes $(EPISODES) --video \
		$${CHECKPOINT:+--checkpoint "$$CHECKPOINT"}

test: doctor .venv/tools
	$(BIN)/pytest -n 2 --dist worksteal -m "not (slow or hosts or long or triton or cuda_source)"

test-slow: doctor .venv/hosts
	$(BIN)/pytest -n 2 --dist worksteal -m "(slow or hosts) and not long"

test-triton: .venv/tools
	TRITON_INTERPRET=1 $(BIN)/pytest -m triton tests/gpu

test-cuda-source: .venv/nvrtc
	$(BIN)/pytest -n 2 --dist worksteal -m "cuda_source and not long" tests/cuda_source

test-long: doctor .venv/nvrtc
	$(BIN)/pytest -n 2 -m long

# Installs nothing: it takes .venv if there is one, and else the machine's own Python.
test-gpu: PYTHON := $(firstword $(wildcard $(BIN)/python) $(PYTHON))
test-gpu:
	@$(PYTHON) -c "import sys, torch; \
		torch.cuda.is_available() or sys.exit('make test-gpu needs a GPU, and torch sees none')"
	$(PYTHON) -m cmcgs_torch check; checked=$$?; $(PYTHON) -m pytest -m "cuda or triton or (cuda_source and not long)" && exit $$checked

# As root on Debian or Ubuntu: installs Slurm, and starts a throwaway one of one node.
test-slurm: .venv/tools
	CMCGS_TEST_SLURM=1 bash scripts/one_node_slurm.sh $(BIN)/pytest tests/experiments/grid/test_study.py -k slurm

lint: .venv/tools
	$(BIN)/ruff check --no-cache .
	$(BIN)/ruff format --no-cache --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Names any missing system library, with its install line.
doctor: .venv/installed
	@$(BIN)/cmcgs doctor

# From Python 3.13 on, the last step is what installs dm_control. Before, it is there already.
.venv/installed: pyproject.toml
	@$(PYTHON) -m venv .venv || { echo "On Debian or Ubuntu: sudo apt-get install python3-venv"; exit 1; }
	$(INSTALL) --editable .
	$(BIN)/pip install --quiet --no-deps dm_control
	@touch $@

.venv/tools: .venv/installed
	$(INSTALL) --editable ".[test,lint]"
	@touch $@

.venv/nvrtc: .venv/tools
	$(INSTALL) --editable ".[cuda-source]"
	@touch $@

.venv/hosts: .venv/tools
	$(INSTALL) --editable ".[hosts]"
	@touch $@
