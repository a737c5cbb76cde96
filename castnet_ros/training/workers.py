"""Spreads independent jobs over the local cores."""

from __future__ import annotations

import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

from tqdm import tqdm

Job = TypeVar("Job")
Result = TypeVar("Result")


def run_jobs(work: Callable[[Job], Result], jobs: Sequence[Job], title: str, workers: int | None) -> list[Result]:
    """Do every job under a progress bar, on all cores unless `workers` says otherwise."""
    workers = min(workers or os.cpu_count() or 1, len(jobs))
    if workers <= 1:
        return [work(job) for job in tqdm(jobs, title, disable=None)]
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        return list(tqdm(pool.map(work, jobs), title, len(jobs), disable=None))
    finally:
        pool.shutdown(cancel_futures=True)
