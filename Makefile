# Every target sets up what it needs in .venv, from PyPI.
PYTHON ?= python3
BIN := .venv/bin
OLDER_MPY_CROSS := 1.25.0.post2 1.26.1.post2 1.27.0.post2
# The tests run in parallel, so each keeps to one thread.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --dist loadfile --no-loadscope-reorder

# The quickest tests of each layer, for `make quick`. It also runs the demo.
QUICK := quantity recording_text response plant_file method planning fixed_point adc kernel_unix \
	firmware virtual

.PHONY: demo quick test lint soak bench paper image clean

demo: .venv/installed
	$(BIN)/unlag demo -o unlag-demo

quick: .venv/dev-installed
	$(PYTEST) -m "not emulator" $(QUICK:%=tests/test_%.py) tests/test_commands.py::test_demo

test: .venv/dev-installed
	@$(MAKE) --no-print-directory image || echo "Going on without the image: the emulator's tests will skip."
	$(PYTEST)

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	bash .ci/check-firmware-types

soak: .venv/dev-installed image
	UNLAG_SOAK=1 $(PYTEST)

bench: .venv/installed image
	@command -v arm-none-eabi-gcc >/dev/null || \
		{ echo "The C baseline needs arm-none-eabi-gcc: apt-get install gcc-arm-none-eabi"; exit 2; }
	@command -v ngspice >/dev/null || { echo "The output's benchmark needs ngspice: apt-get install ngspice"; exit 2; }
	$(BIN)/python benchmarks/output.py
	$(BIN)/python benchmarks/handler.py
	$(BIN)/python benchmarks/live.py
	$(BIN)/python benchmarks/fit.py
	$(BIN)/python benchmarks/recover.py
	$(BIN)/python benchmarks/recoverer.py
	$(BIN)/python benchmarks/log.py
	$(BIN)/python benchmarks/thermistor.py

paper: .venv/installed
	$(BIN)/python paper/reproduce.py docs/images

# Stock MicroPython for the emulator. Without it, the emulator's tests skip.
image: .venv/installed
	$(BIN)/python -m unlag.install

clean:
	rm -rf .venv unlag-demo build dist .*_cache .hypothesis

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/dev-installed: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	for release in $(OLDER_MPY_CROSS); do \
		$(BIN)/python -m pip install --quiet --upgrade --no-deps \
			--target .venv/mpy-cross/$${release%.*.*} mpy-cross==$$release || exit; \
	done
	touch $@
