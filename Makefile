PYTHON ?= python3
# The version that the project is developed on. The package itself does not pin torch.
TORCH ?= torch==2.13.0

# Tests start many processes, and without cached bytecode each would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

# Each core has its own test worker, so more threads would only wait for each other.
test quick: export OMP_NUM_THREADS = 1

.PHONY: demo test quick lint docs

demo: .venv-demo/ready
	.venv-demo/bin/torchcpm fit nhanes --formula "mercury ~ rcs(age, 4) + sex + ethnicity" --bounds 0.2 none

test: .venv-dev/ready
	.venv-dev/bin/python -m pytest -q -n 2 --dist worksteal $(ARGS)

quick: .venv-dev/ready
	.venv-dev/bin/python -m pytest -q -n 2 --dist worksteal -m "not slow" $(ARGS)

lint: .venv-dev/ready
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy

docs: .venv-dev/ready
	.venv-dev/bin/python -m sphinx -q -W --keep-going -E docs build/site

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile "$(TORCH)" --editable ".$(if $(filter dev,$*),[dev])"
	touch $@
