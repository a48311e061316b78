# Every target sets up .venv first if it has to. `make install PYTHON=...` chooses its Python.
BIN := .venv/bin
CORES := $(shell env -u OMP_NUM_THREADS nproc 2>/dev/null || echo 1)
MPIRUN := $(if $(filter 1,$(CORES)),,$(BIN)/mpirun -n 2)

.PHONY: install demo lint test test-paper bench

install:
	@bash .ci/install.sh test

demo: install
	$(MPIRUN) $(BIN)/fem-meanres run jet-quick --out build/jet-quick
	@echo "Open the report in a browser: build/jet-quick/report.html"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The tests start Python often, and many CI images do not let it keep its bytecode.
test: lint
	$(BIN)/python -m compileall -q fem_meanres
	$(BIN)/pytest -n 2

test-paper: install
	$(BIN)/pytest -m paper

# `make bench` runs every row; `make bench KEY=name` and `make bench name` run one.
bench: install
	@bash .ci/install.sh bench
	$(BIN)/python benchmarks/run.py $(KEY) $(ROWS)

ifeq ($(firstword $(MAKECMDGOALS)),bench)
ROWS := $(filter-out install demo lint test test-paper bench,$(MAKECMDGOALS))
.PHONY: $(ROWS)
$(ROWS): bench
	@:
endif
