# Each target sets up what it needs in a virtual environment. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# uv installs, since pip searches for many minutes for a boto3 that suits both s3fs and moto.
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python

.PHONY: demo test lint docs notebooks bench-setup

# 1.6 GB of noise, read within 200 MB. A spike and four batches hide a small shift between two groups.
demo: $(VENV)/base.done
	@folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && set -x && \
	$(BIN)/hdcov simulate "$$folder/demo.zarr" --samples 100 --features 4e6 --spike 2e5 \
		--groups 2 --shift 400 --batches 4 --batch-shift 2e5 && \
	$(BIN)/hdcov report "$$folder/demo.zarr" --groups group --formula 'group + batch' \
		--memory-limit 200MB

test: $(VENV)/test.done
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/lint.done
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# From nothing each time, since Sphinx does not repeat the warnings of pages that it has kept.
docs: $(VENV)/docs.done
	rm -rf build/docs build/doctrees docs/generated
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/docs
	@echo "Open build/docs/index.html"

notebooks: $(VENV)/notebooks.done
	$(BIN)/python notebooks/run.py --out build/notebooks

bench-setup: $(VENV)/bench.done

$(VENV)/uv.done:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check "uv>=0.7"
	@touch $@

$(VENV)/base.done: $(VENV)/uv.done pyproject.toml
	$(INSTALL) --editable .
	@touch $@

# The package with all its extras, and one of the dependency groups of pyproject.toml.
$(VENV)/%.done: $(VENV)/uv.done pyproject.toml
	$(INSTALL) --editable ".[all]" --group $*
	@touch $@
