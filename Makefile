PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NBS ?= $(wildcard nbs/*.ipynb nbs/*/*.ipynb nbs/source/*/*.ipynb nbs/source/*/*/*.ipynb)

# The default environments follow the project's files. One that you name is used as it is, once it has the tools.
ifeq ($(origin VENV),file)
DEMO_VENV := .venv-demo
DEV_INPUTS := pyproject.toml
DEMO_INPUTS := pyproject.toml $(shell find dynsamp -type f -not -path '*/__pycache__/*')
else
DEMO_VENV := $(VENV)
endif
DEV := $(BIN)/nbdev_export
# The guides call `dynsamp` from their cells.
export PATH := $(abspath $(BIN)):$(PATH)
# pip compiles nothing here, to install faster, so each of the many kernels needs Python to cache what it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help demo test test-widths test-quarto test-lab test-minimum lint export check notebooks docs lab results pretrained benchmark

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-12s %s\n", $$1, $$2}' Makefile

$(DEV): $(DEV_INPUTS)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	touch $@

$(DEMO_VENV)/bin/dynsamp: $(DEMO_INPUTS)
	test -x $(DEMO_VENV)/bin/pip || $(PYTHON) -m venv $(DEMO_VENV)
	$(DEMO_VENV)/bin/python -m pip install --quiet .
	touch $@

demo: $(DEMO_VENV)/bin/dynsamp ## Learn total variation and filters from brain slices
	$< demo

# The two workers fill two cores. BLAS's threads would spin beside them, and double the time of a Newton solve.
test: $(DEV) ## Run the tests, the notebooks and the site's browser tests
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest tests -n 2 --dist worksteal -m 'not lab' -ra $(ARGS)

KERNEL_TESTS := test_filter_energy or filters_in_tiles or double_precision or nearly_blank or priors/filters or priors/vectors
KERNEL_TESTS += or (both_solvers and grey) or regulariser/sweeps
test-widths: $(DEV) ## Run the vector kernels' tests at both widths, whichever this processor prefers
	for lanes in 16 32; do \
		DYNSAMP_LANES=$$lanes OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest tests/filters/test_filter_energy.py \
			tests/commands/test_large_files.py tests/priors/test_regularisers.py tests/test_notebooks.py -k '$(KERNEL_TESTS)' -ra $(ARGS) || exit; \
	done

test-quarto: $(DEV) ## Build the site with Quarto, which must be on PATH, and run its browser tests
	@command -v quarto >/dev/null || { echo "quarto is not on PATH: .ci/run shows how to install it." >&2; exit 1; }
	SITE_RENDERER=quarto $(BIN)/python -m pytest tests/site/test_site_pages.py -ra $(ARGS)

test-lab: $(DEV) ## Move the controls of the paper's pages in a real JupyterLab
	$(BIN)/python -m pytest tests/site -m lab -ra $(ARGS)

# Each "name>=version" in pyproject.toml becomes the constraint "name==version".
test-minimum: ## Run both commands on every format and on a cluster, with the oldest versions that the package allows
	$(PYTHON) -m venv --clear .venv-minimum
	sed '/^dev = /,$$d' pyproject.toml | grep -oE '"[a-z0-9-]+(\[[a-z,]+\])?>=[0-9.]+"' \
		| sed -E 's/"//g; s/\[.*\]//; s/>=/==/; /^setuptools/d' > .venv-minimum/constraints.txt
	.venv-minimum/bin/python -m pip install --quiet --constraint .venv-minimum/constraints.txt '.[all]' pytest
	.venv-minimum/bin/pytest tests/commands/test_every_format.py tests/commands/test_real_files.py \
		tests/data/test_data_formats.py tests/data/test_metadata.py tests/data/test_field_formats.py \
		tests/commands/test_clusters.py -ra $(ARGS)

lint: $(DEV) ## Run ruff on everything and mypy on the package
	$(BIN)/ruff check .
	$(BIN)/mypy --strict -p dynsamp

export: $(DEV) ## Write dynsamp/ and README.md from the notebooks
	$(BIN)/nbdev_export
	$(BIN)/python -c 'from dynsamp.site.readme import write_readme; write_readme()'

check: $(DEV) ## Fail if dynsamp/ or README.md is out of step with the notebooks
	$(BIN)/python -c 'from dynsamp.site.check import check; check()'

notebooks: $(DEV) ## Execute the notebooks (or NBS=...) and store their outputs
	$(BIN)/nbdev_export
	$(BIN)/python -c 'import sys; from dynsamp.site.execute import store_outputs; store_outputs(sys.argv[1:])' $(NBS)
	$(BIN)/python -c 'from dynsamp.site.readme import write_readme; write_readme()'

docs: $(DEV) ## Build the site into _docs
	$(BIN)/python -c 'from dynsamp.site.build import build; build()'

lab: $(DEV) ## Open the tutorial in JupyterLab
	$(BIN)/jupyter-lab --ServerApp.root_dir=. $(firstword $(sort $(wildcard nbs/method/*.ipynb))) $(ARGS)

results: $(DEV) ## Recompute the results behind the paper's figures and tables
	$(BIN)/python -m dynsamp.paper.results

pretrained: $(DEV) ## Learn the banks and the networks that ds.denoise ships with, or PARTS=...
	$(BIN)/python -m dynsamp.auto.pretraining $(PARTS)

benchmark: $(DEV) ## Measure the solver and the learner beside other libraries, or compare on PAIRS=folder
	$(BIN)/python -m pip install --quiet --editable '.[benchmark]'
	$(BIN)/python -m dynsamp.benchmark.run $(if $(PAIRS),--pairs "$(PAIRS)")
