PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt --editable
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

# The tests compare digit for digit, which holds only on one kind of device.
ON_CPU := CUDA_VISIBLE_DEVICES= $(ONE_THREAD)
WORKERS := -n 2 --dist worksteal
DEVICE := $(PYTHON) -m benchmarks.device

.PHONY: demo test slow gpu lint docs notebooks lowest

demo: $(VENV)/.core
	$(BIN)/python -m ivdl_torch.train --config configs/401k.yaml --overwrite

test: $(VENV)/.test
	$(ON_CPU) $(BIN)/python -m pytest $(WORKERS)

slow: $(VENV)/.test
	$(ON_CPU) $(BIN)/python -m pytest $(WORKERS) -m slow

# In the environment at hand, whose PyTorch suits the GPU. It needs the package and pytest.
gpu:
	$(PYTHON) -m pytest tests/gpu -m ""
	mkdir -p runs
	$(DEVICE) --accelerator cuda --rows 1000000 > runs/gpu.md
	$(DEVICE) --accelerator cuda --rows 10000000 --widths >> runs/gpu.md
	$(DEVICE) --accelerator cpu --rows 1000000 --widths >> runs/gpu.md
	cat runs/gpu.md

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.test
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

notebooks: $(VENV)/.test
	$(BIN)/python docs/run_notebooks.py

# The tests, on the oldest versions that pyproject.toml allows. The peers need newer ones.
lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	$(PYTHON) .ci/lowest.py > $(VENV)-lowest/constraints.txt
	$(VENV)-lowest/bin/python -m pip install uv  # pip's own search for such a set can fail.
	$(VENV)-lowest/bin/uv pip install --python $(VENV)-lowest/bin/python \
		--constraint $(VENV)-lowest/constraints.txt --editable ".[test]"
	$(ON_CPU) $(VENV)-lowest/bin/python -m pytest $(WORKERS) --ignore tests/benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[test,benchmarks,docs]"
	touch $@ $(VENV)/.core
