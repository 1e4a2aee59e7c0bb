PYTHON ?= python3
VENV ?= .venv
ROS ?= ros

# The environment brings its own ROS, which a sourced installation would shadow.
unexport PYTHONPATH AMENT_PREFIX_PATH CMAKE_PREFIX_PATH LD_LIBRARY_PATH RMW_IMPLEMENTATION
unexport _ROS_WHEELS_BOOTSTRAP_COMPLETE
export ROS_AUTOMATIC_DISCOVERY_RANGE = LOCALHOST

.PHONY: demo test quick bench lint setup

demo: setup
	$(VENV)/bin/bayesgame demo

test: setup
	$(VENV)/bin/python -m pytest $(ARGS)

quick: setup
	$(VENV)/bin/python -m pytest -m "not slow" $(ARGS)

bench: setup
	$(VENV)/bin/python -m benchmarks $(ARGS)

lint: $(VENV)/.installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

setup: $(VENV)/.installed
	$(VENV)/bin/bayesgame prepare

$(VENV)/.installed: setup.cfg setup.py
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable ".[$(ROS),view,dev]"
	touch $@
