VENV ?= .venv
PYTHON ?= python3
BIN := $(VENV)/bin
AN_MODELS := d-acsp-v,an-d-acsp,an-acsp,an-rcsp,an-fbcsp,an-csp,an-svm,an-forest,an-lstm,an-lstm-cnn
COMPETITION_FLAGS := --model default,eegnet,shallow-convnet,atcnet,tcformer --protocol sessions \
	--set data.keep_rejected=true --resume

.PHONY: demo test test-quick test-oldest lint site an-2023 competitions

demo: $(VENV)/.installed
	$(BIN)/eegdl train

# Three processes keep two cores busy, as the tests of live signals mostly wait.
test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 3 --dist loadfile

# The maths, reading, scores and model files. It leaves out whole commands, tuning, export and all that runs in real time.
QUICK_TESTS := $(addprefix tests/, api classical cleaning/test_electrodes.py config data decoder/test_fitting.py \
	decoder/test_model_file.py functional layers live/test_fif.py live/test_signal_check.py live/test_timeline.py \
	metrics migrate models optimize tasks/test_events.py voters/test_prior.py test_docstrings.py test_imports.py)
test-quick: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile $(QUICK_TESTS)

# The tests under the oldest allowed version of each direct dependency, in an environment of their own.
OLDEST ?= .venv-oldest
test-oldest: | $(BIN)/python
	mkdir -p $(OLDEST)
	$(BIN)/python .ci/oldest.py >$(OLDEST)/constraints.txt
	$(MAKE) test VENV=$(OLDEST) PIP_FLAGS="--no-compile --constraint $(OLDEST)/constraints.txt"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual and the API reference, in site/. A warning is an error.
site: $(VENV)/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# The tables of An et al. (2023), from the folder DATA that holds BCI Competition IV 2a's A01T.gdf to A09T.gdf.
an-2023: $(VENV)/.installed
	$(BIN)/eegdl evaluate "$(DATA)/A0?T.gdf" --pool "$(DATA)/A0?T.gdf" --model $(AN_MODELS) \
		--folds 10 --window 0 4 --set data.keep_rejected=true --out runs/an-2023 $(FLAGS)

# The tables of BCI Competition IV 2a and 2b, on their official splits with all their trials. The folder DATA holds
# A01T.gdf to A09E.gdf and B0101T.gdf to B0905E.gdf, with the label files beside them or in true_labels/.
# Repeat it to go on after an interruption.
competitions: $(VENV)/.installed
	mkdir -p runs/2a runs/2b
	$(BIN)/eegdl evaluate "$(DATA)/A0?[TE].gdf" --test-sessions 2 $(COMPETITION_FLAGS) --out runs/2a $(FLAGS)
	$(BIN)/eegdl evaluate "$(DATA)/B0?0?[TE].gdf" --test-sessions 4,5 $(COMPETITION_FLAGS) --out runs/2b $(FLAGS)
	$(BIN)/eegdl table runs/2a runs/2b --out runs/competitions.csv
	$(BIN)/eegdl table runs/2a runs/2b --out runs/competitions.tex
	$(BIN)/eegdl table runs/2a runs/2b --out runs/competitions.md

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade pip

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install $(PIP_FLAGS) -e ".[dev]"
	touch $@ $(VENV)/.installed
