# Every target builds .venv first, and needs nothing but Python 3.10 or later.

PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin

# The demo: `make demo TASK=cheetah-run CHECKPOINT=PATH` plays other weights.
TASK ?= cartpole-swingup
BUDGET ?= 12000
EPISODES ?= 2
export CHECKPOINT

.PHONY: demo test test-gpu test-slurm lint doctor

demo: doctor
	$(BIN)/cmcgs compare $(TASK) --budget $(BUDGET) --episodes $(EPISODES) --video \
		$${CHECKPOINT:+--checkpoint "$$CHECKPOINT"}

test: doctor
	$(BIN)/pytest -n 2

test-gpu: doctor
	@$(BIN)/python -c "import sys, torch; \
		torch.cuda.is_available() or sys.exit('make test-gpu needs a GPU, and torch sees none')"
	$(BIN)/pip install --quiet --editable ".[bench]"
	$(BIN)/pytest -m cuda
	$(BIN)/cmcgs bench --device cuda --json runs/bench-cuda.json

# As root on Debian or Ubuntu: installs Slurm, and starts a throwaway one of one node.
test-slurm: .venv/installed
	CMCGS_TEST_SLURM=1 bash scripts/one_node_slurm.sh $(BIN)/pytest tests/test_study.py -k slurm

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Names any missing system library, with its install line.
doctor: .venv/installed
	@$(BIN)/cmcgs doctor

.venv/installed: pyproject.toml
	@$(PYTHON) -m venv .venv || { echo "On Debian or Ubuntu: sudo apt-get install python3-venv"; exit 1; }
	$(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable ".[test,lint]"
	@touch $@
