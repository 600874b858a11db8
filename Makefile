# Every target but the last installs what it needs into a local virtual environment first.
PYTHON ?= python3
VENV ?= .venv
SCALE ?= laptop
ARGS ?=
RUN = $(VENV)/bin/python -m
PYTEST = OPENBLAS_NUM_THREADS=1 $(RUN) pytest --numprocesses 2 --dist worksteal

.PHONY: demo test docs lint figures figure1 figure2 counterexample table1 bench million noise posteriors \
	answers efficiency reliability mixtures many-fits inverse-problem accelerators compile-h100 compile-v5e \
	check-device test-experiments test-slow test-studies

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/installed-%
$(VENV)/installed-%: pyproject.toml | $(VENV)/bin/python
	$(RUN) pip install --quiet --editable '.[$*]'
	touch $@

demo: $(VENV)/installed-plot
	$(RUN) experiments.demo $(ARGS)

test: $(VENV)/installed-test
	$(PYTEST) --ignore tests/experiments -m 'not (slow or study)' $(ARGS)

test-slow: $(VENV)/installed-test
	$(PYTEST) --ignore tests/experiments -m 'slow and not study' $(ARGS)

test-studies: $(VENV)/installed-test
	$(PYTEST) --ignore tests/experiments -m study $(ARGS)

test-experiments: $(VENV)/installed-test
	$(PYTEST) tests/experiments $(ARGS)

docs: $(VENV)/installed-docs
	$(RUN) sphinx --quiet --fresh-env --fail-on-warning docs site

lint: $(VENV)/installed-test $(VENV)/installed-lint
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

figures: figure1 figure2 counterexample table1

figure1 figure2: figure%: $(VENV)/installed-plot
	$(RUN) experiments.paper.error_curves $* --scale $(SCALE) $(ARGS)

counterexample table1: $(VENV)/installed-plot
	$(RUN) experiments.paper.$@

bench: $(VENV)/installed-experiments
	$(RUN) experiments.bench $(ARGS)

answers: $(VENV)/installed-experiments
	$(RUN) experiments.answers $(ARGS)

million: $(VENV)/installed-plot
	$(RUN) experiments.million $(addprefix --d ,$(D)) $(addprefix --steps ,$(STEPS)) \
		$(addprefix --sampler ,$(SAMPLER)) $(ARGS)

posteriors: $(VENV)/installed-experiments
	$(if $(POSTERIORDB),,$(error Set POSTERIORDB to a clone of stan-dev/posteriordb))
	$(RUN) experiments.posteriors $(POSTERIORDB) $(ARGS)

efficiency: $(VENV)/installed-experiments
	$(RUN) experiments.efficiency $(addprefix --posteriordb ,$(POSTERIORDB)) $(ARGS)

reliability: $(VENV)/installed-experiments
	$(RUN) experiments.reliability $(addprefix --posteriordb ,$(POSTERIORDB)) $(ARGS)

noise: $(VENV)/installed-plot
	$(RUN) experiments.noise $(ARGS)

mixtures: $(VENV)/installed-experiments
	$(RUN) experiments.mixtures $(ARGS)

many-fits: $(VENV)/installed-experiments
	$(RUN) experiments.many_fits $(ARGS)

inverse-problem: $(VENV)/installed-experiments
	$(RUN) experiments.inverse_problem $(ARGS)

# Each accelerator's compiler gets an environment of its own, with the newest Python and JAX.
.PRECIOUS: .venv-%/installed
.venv-%/installed: pyproject.toml
	newest=$$(.ci/python 15 14 13 12) || { echo "This needs Python 3.12 or later." >&2; exit 1; }; \
		$$newest -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable '.[compile-$*]'
	touch $@

accelerators: compile-h100 compile-v5e

compile-h100: .venv-h100/installed
	JAX_PLATFORMS=cpu .venv-h100/bin/python -m experiments.accelerators h100 $(ARGS)

# Without these settings libtpu asks a cloud metadata address, so it also gets no network.
compile-v5e: .venv-v5e/installed
	JAX_PLATFORMS=cpu TPU_SKIP_MDS_QUERY=1 TPU_ACCELERATOR_TYPE=v5litepod-4 \
		TPU_WORKER_HOSTNAMES=localhost \
		unshare -rn .venv-v5e/bin/python -m experiments.accelerators v5e $(ARGS)

# This one installs nothing, since the machine may have no network.
check-device:
	$(PYTHON) -m experiments.accelerators.check $(ARGS)
