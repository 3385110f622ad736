# `make help` lists the targets.

# The interpreter that makes the virtual environment. With VENV=none it is used as it is, which
# keeps a GPU or TPU install of JAX.
PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt

pip = -m pip install --quiet --no-compile
ifeq ($(VENV),none)
python = "$(PYTHON)"
else
python = "$(VENV)/bin/python"
runtime = $(VENV)/.runtime
tools = $(VENV)/.tools
compiler = $(VENV)/tpu/.installed
pins = $(if $(CONSTRAINTS),--constraint "$(CONSTRAINTS)") $(PINS)
endif

# $(call flag,steps,STEPS) is --steps=VALUE if STEPS is set. The shell reads the value from the
# environment, so that spaces and quotes in a path survive.
flag = $(if $($2),--$1="$$$2")

.PHONY: help install bench table accelerator baselines paper ablation recall speed tpu kills notebooks docs test test-on lint sanitize

help: ## List the targets.
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 11

install: $(runtime) ## Install the package. With VENV=none, into the caller's environment.
	$(if $(runtime),,$(python) $(pip) --editable .)

bench: $(runtime) ## Train and compare. [TASK= MIXERS= SEEDS= TUNE=1 PRESET= STEPS= DATA_DIR= DATA= WORKDIR= FLAGS=]
	@$(python) -m yb_jax bench $(call flag,task,TASK) $(call flag,mixers,MIXERS) \
		$(call flag,seeds,SEEDS) $(call flag,preset,PRESET) $(call flag,steps,STEPS) \
		$(call flag,data_dir,DATA_DIR) $(call flag,data,DATA) $(call flag,workdir,WORKDIR) \
		$(call flag,tune,TUNE) $(FLAGS)

table: ## The paper's table: its five mixers on its five tasks. [the variables of bench]
	@$(MAKE) --no-print-directory bench PRESET="$${PRESET:-paper}" \
		TASK="$${TASK:-induction,pmnist,lra_image,lra_text,lra_listops}"

accelerator: $(runtime) ## Check and time a new GPU or TPU, for a bug report. [ONLY= MIXERS= OUT=]
	@exec $(python) -m benchmarks.accelerator $(call flag,only,ONLY) $(call flag,mixers,MIXERS) \
		$(call flag,out,OUT)

baselines: $(runtime) ## Set our baselines beside published figures for parity and flip-flop. [WORKDIR=]
	@$(python) -m benchmarks.baselines $(call flag,workdir,WORKDIR)

paper: $(runtime) ## Rerun the paper's controlled experiments. [ONLY= OUT=]
	@$(python) -m benchmarks.paper $(call flag,only,ONLY) $(call flag,out,OUT)

ablation: $(runtime) ## Take yb_circuit and yb_tower apart. [ONLY= SEEDS= DATA_DIR= WORKDIR=]
	@$(python) -m benchmarks.ablation $(call flag,only,ONLY) $(call flag,seeds,SEEDS) \
		$(call flag,data_dir,DATA_DIR) $(call flag,workdir,WORKDIR)

recall: $(runtime) ## Plot recall against the size of the state. [SEEDS= TUNE=1 WORKDIR=]
	@$(python) -m benchmarks.recall $(call flag,seeds,SEEDS) $(call flag,tune,TUNE) \
		$(call flag,workdir,WORKDIR)

speed: $(runtime) ## Time the mixers against plain JAX and PyTorch. [MIXERS= ONLY= REPEATS= OUT=]
	@$(python) -m benchmarks.speed $(call flag,mixers,MIXERS) $(call flag,only,ONLY) \
		$(call flag,repeats,REPEATS) $(call flag,out,OUT)

tpu: $(compiler) ## Check that steps fit a TPU v5e, without one. [TASK= PRESET= MIXERS= FLAGS=]
	@$(if $(compiler),PYTHONPATH="$(VENV)/tpu") $(python) -m benchmarks.tpu $(call flag,task,TASK) \
		$(call flag,preset,PRESET) $(call flag,mixers,MIXERS) $(FLAGS)

kills: $(runtime) ## Kill runs 100 times in all, and compare them with undisturbed ones. [KILLS=]
	@$(python) -m benchmarks.kills $(call flag,kills,KILLS)

notebooks: $(tools) ## Execute both notebooks, into runs/notebooks. [DATA_DIR=]
	@$(python) notebooks/execute.py

docs: $(runtime) ## Redraw the manual's tables and plots from the record. [WORKDIR=]
	@$(python) -m benchmarks.publish $(call flag,record,WORKDIR)

# Without cached bytecode, each process that a test starts would first compile all of JAX's Python.
test: $(tools) ## Run the tests. [FLAGS=]
	PYTHONDONTWRITEBYTECODE= $(python) -m pytest --quiet --numprocesses=auto --maxprocesses=4 --dist=loadgroup $(FLAGS)

test-on: ## Run the tests on PYTHON= with the newest libraries, or with PINS="jax==X flax==Y".
	@$(MAKE) test CONSTRAINTS= FLAGS="--doctest-ignore-import-errors $(FLAGS)" \
		VENV=.venv-$$({ "$(PYTHON)" --version; echo "$$PINS"; } | cksum | cut -d ' ' -f 1)

lint: $(tools) ## Run ruff, mypy and clang-format, and compile the C++ with warnings as errors.
	$(python) -m ruff check
	$(python) -m ruff format --check
	$(python) -m mypy
	"$$($(python) -c 'import sysconfig; print(sysconfig.get_path("scripts"))')/clang-format" \
		--dry-run --Werror yb_jax/ops/*/*.cc yb_jax/ops/*/*.h
	$(python) -m yb_jax.ops.native -Wall -Wextra -Werror

sanitize: $(tools) ## Run the native kernel's tests under the address and undefined-behaviour sanitisers.
	CXX="g++ -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all" ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
		$(python) -m pytest --quiet tests/ops/test_native.py

$(VENV)/pyvenv.cfg:
	@"$(PYTHON)" -c 'import sys; sys.exit("yb-jax needs Python 3.11 or later: set PYTHON=." * (sys.version_info < (3, 11)) or 0)'
	"$(PYTHON)" -m venv "$(VENV)"

$(VENV)/.runtime: $(VENV)/pyvenv.cfg setup.cfg $(CONSTRAINTS)
	$(python) $(pip) $(pins) --editable .
	@touch "$@"

$(VENV)/.tools: $(VENV)/pyvenv.cfg setup.cfg $(CONSTRAINTS)
	$(python) $(pip) $(pins) --editable '.[dev]'
	@touch "$(runtime)" "$@"

# The TPU compiler that this JAX names, 700 MB, in a folder that only `make tpu` looks in.
$(VENV)/tpu/.installed: $(runtime)
	$(python) $(pip) --upgrade --no-deps --target "$(VENV)/tpu" "$$($(python) -c \
		'from importlib.metadata import requires; print(next(r for r in requires("jax") if r.startswith("libtpu")).split(";")[0])')"
	@touch "$@"
