SHELL := bash
.PHONY: setup demo test lint

setup:
	@scripts/setup.sh

demo: setup
	@source env.sh && python -m castnet_ros.cli.demo out/demo

test: setup
	@source env.sh && python -m pytest

lint: setup
	@source env.sh && ruff check . && ruff format --check . && mypy
