SHELL := bash
.PHONY: setup demo test lint

setup:
	@scripts/setup.sh

demo: setup
	@source env.sh && python -m castnet_ros.cli.demo out/demo

test: setup
	@source env.sh && OMP_NUM_THREADS=1 python -m pytest -n 2 --dist worksteal

lint: setup
	@source env.sh && ruff check . && ruff format --check . && mypy
