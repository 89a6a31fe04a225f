# Each target works alone: it makes the environment that it needs.
PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test test-long test-install lint docs bench

demo: .venv/product
	$(BIN)/kermack run burkina-flu

test: .venv/tools
	$(BIN)/python -m pytest -n auto --dist worksteal $(ARGS)

# R0 on 5,000 random models and gradients on 200, of which `test` runs a share; calibration of posteriors;
# and the tests that are marked long.
test-long: .venv/tools
	KERMACK_RANDOM_MODELS=5000 KERMACK_RANDOM_FITS=200 $(BIN)/python -m pytest -n auto \
		tests/inference/calibration.py tests/inference/london.py \
		tests/control tests/inference/test_gradients.py tests/theory/test_however_typed.py
	$(BIN)/python -m pytest -n auto -m long

# As users install it: pip builds a wheel, and installs it with no extras. It then runs outside the checkout.
test-install:
	place=$$(mktemp -d) && trap 'rm -rf "$$place"' EXIT && $(PYTHON) -m venv "$$place/venv" && cd "$$place" \
		&& venv/bin/python -m pip install --quiet --no-compile "$(CURDIR)" \
		&& venv/bin/kermack run burkina-flu && venv/bin/kermack fit boarding-school \
		&& venv/bin/kermack optimize lockdown-beds

# The variable hides the theme's notice about its successor.
docs: .venv/tools
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The peers get an environment of their own, and Kermack is installed there as users install it.
bench: .venv-bench/peers
	.venv-bench/bin/python -m pip install --quiet --force-reinstall --no-deps .
	.venv-bench/bin/python bench/run.py $(ARGS)

# pip would compile bytecode on one core, which takes most of its time. Some packages ship files that are not
# meant to compile, hence the `|| true`.
define install
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable $(1)
	$(BIN)/python -m compileall -qq -j0 -x '/tests/' .venv/lib src || true
	touch $@
endef

.venv/product: pyproject.toml
	$(call install,.)

.venv/tools: pyproject.toml
	$(call install,".[dev]")

.venv-bench/peers: pyproject.toml bench/requirements.txt bench/optional.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet . -r bench/requirements.txt
	for peer in $$(grep -v '^#' bench/optional.txt); do \
		.venv-bench/bin/python -m pip install --quiet "$$peer" > .venv-bench/install.log 2>&1 \
			|| { tail -n 5 .venv-bench/install.log; echo "Left out: $$peer could not be installed."; }; \
	done
	touch $@
