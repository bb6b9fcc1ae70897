# Each target makes its own environment in .venv. PYTHON picks the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The tests run in a shuffled order, which this seed picks.
ORDER ?= 1
# pip shows its progress in a terminal, and always for the demo.
QUIET = $(if $(MAKE_TERMOUT),,-q)

.PHONY: demo test test-quick test-all test-lowest lint vignettes docs benchmark

demo: $(VENV)/has-core
	$(BIN)/python vignettes/demo.py

# The workers fill the cores, so threads of linear algebra would only wait for them.
test: $(VENV)/has-test
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --random-order-bucket=global --random-order-seed=$(ORDER) $(TEST_OPTIONS)

test-all:
	$(MAKE) test TEST_OPTIONS="--every-case -m ''"

test-quick:
	$(MAKE) test TEST_OPTIONS="-m 'not slow and not simulation'"

# The same tests, with each dependency at the least version that setup.cfg allows.
# The tests also use pyarrow, whose newest releases need NumPy 2.
test-lowest:
	mkdir -p build
	sed -n 's/^    \([a-z-]*\)>=/\1==/p' setup.cfg >build/lowest.txt
	echo 'pyarrow<18' >>build/lowest.txt
	$(MAKE) test VENV=$(VENV)-lowest PINS="-c build/lowest.txt"

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

vignettes: $(VENV)/has-docs
	$(BIN)/python vignettes/render.py $(RENDER)

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build -q -W -E -c docs . site
	@echo "Open site/docs/index.html"

benchmark: $(VENV)/has-core
	$(BIN)/pip install -q -r benchmarks/requirements.txt
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-core: QUIET =

$(VENV)/has-%: setup.cfg | $(BIN)/python
	@echo "Installing into $(VENV). That takes a minute or two, once."
	$(BIN)/pip install $(QUIET) $(PINS) -e ".$(if $(filter core,$*),,[$*])"
	touch $@
