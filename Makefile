PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint docs bench drill install lock

run: .venv/runtime
	$(BIN)/freqclear demo $(ARGS)

# Three workers keep two cores busy, as many tests wait for a lease or a timeout.
test: install
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/manual

bench: install
	$(BIN)/python -m benchmarks $(ARGS)

drill: install
	$(BIN)/python -m tests.drill $(ARGS)

install: .venv/development

lock: install
	$(BIN)/uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate \
		--all-extras pyproject.toml -o requirements-dev.lock
	$(BIN)/uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate \
		--extra celery -c requirements-dev.lock pyproject.toml -o requirements.lock
	$(BIN)/uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate \
		--group generator -o requirements-generator.lock

.venv/runtime: requirements.lock pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q -r requirements.lock -e .
	touch $@

.venv/development: requirements-dev.lock requirements-generator.lock .venv/runtime
	$(BIN)/pip install -q -r requirements-dev.lock
	$(BIN)/python -m venv --without-pip .venv/generator
	$(BIN)/pip --python .venv/generator install -q -r requirements-generator.lock
	touch $@
