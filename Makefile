# With ROS sourced, the virtual environment sees it. Otherwise it gets ROS from wheels.
PYTHON ?= python3
DISTRO ?= jazzy
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile
# Three workers for two cores, since the node's tests mostly wait.
PYTEST := KF_ESTIMATOR_ALL_INSTALLED=1 $(BIN)/python -m pytest -n 3 --dist loadfile
HAS_ROS := $(shell $(PYTHON) -c "import rclpy" 2>/dev/null && [ -n "$$ROS_DISTRO" ] && echo yes)

.PHONY: demo test test-slow lint stacks accuracy fleet other-robots faults bench soak fuzz

demo: $(VENV)/.ready
	$(BIN)/python examples/demo.py out/demo.png

test: $(VENV)/.ready-test
	$(BIN)/kf-estimator compile
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.ready-test
	$(BIN)/kf-estimator compile
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/.ready-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

stacks:
	$(PYTHON) tools/try_stacks.py $(ARGS)

accuracy: $(VENV)/.ready
	$(BIN)/python benchmarks/accuracy.py $(ARGS)

fleet: $(VENV)/.ready
	$(BIN)/python benchmarks/fleet.py $(ARGS)

other-robots: $(VENV)/.ready-benchmark
	$(BIN)/python benchmarks/other_robots.py $(ARGS)

faults: $(VENV)/.ready
	$(BIN)/python benchmarks/faults.py $(ARGS)

bench: $(VENV)/.ready-benchmark
	$(BIN)/python benchmarks/speed.py $(ARGS)

soak: $(VENV)/.ready
	$(BIN)/python benchmarks/soak.py $(ARGS)

fuzz: $(VENV)/.ready-fuzz
	$(BIN)/python tools/fuzz_decoders.py -max_total_time=60

$(VENV)/.ready: setup.py tools/ros-$(DISTRO).txt
	$(PYTHON) -m venv $(if $(HAS_ROS),--system-site-packages) $(VENV)
	$(PIP) --editable .
ifndef HAS_ROS
	$(PIP) --requirement tools/ros-$(DISTRO).txt
	command -v cmake >/dev/null || $(PIP) 'cmake<4'
	$(BIN)/python tools/generate_interfaces.py tf2_msgs
endif
	touch $@

$(VENV)/.ready-%: $(VENV)/.ready
	$(PIP) --editable '.[$*]'
	$(if $(HAS_ROS),,$(if $(filter test,$*),$(BIN)/python tools/generate_interfaces.py bond geographic_msgs robot_localization))
	touch $@
