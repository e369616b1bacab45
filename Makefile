PYTHON ?= python3
BIN := .venv/bin
# Compiling every module ahead is slow, so it is left to the first import, unless that cannot cache.
PIP_FLAGS := -qq --no-input $(if $(PYTHONDONTWRITEBYTECODE),,--no-compile)

.PHONY: train eval test bench

train: .venv/installed
	$(BIN)/python train.py $(ARGS)

eval: .venv/installed
	$(BIN)/python eval.py $(or $(ARGS),ckpt=fiber)

test: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv; the first time takes a few minutes."
	$(BIN)/pip install $(PIP_FLAGS) -e .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv; the first time takes a few minutes."
	$(BIN)/pip install $(PIP_FLAGS) -e ".[$*]"
	@touch $@ .venv/installed
