"""Timing that is fair on a noisy machine, and tables to print it in."""

import argparse
import multiprocessing
import re
import time
from pathlib import Path

import numpy as np

from benchmarks.shared import AbsentError


def race(contenders, rounds=5, seconds=0.3):
    """Each function's median time, and its result.

    They take turns for several rounds, so that a slow spell of the machine hits all of them.
    """
    times, results = {name: [] for name in contenders}, {}
    for _ in range(rounds):
        for name, function in contenders.items():
            time.sleep(0.15)  # the last contender's BLAS threads spin for a while
            deadline, batch = time.perf_counter() + seconds, 1
            while True:
                start = time.perf_counter()
                for _ in range(batch):
                    results[name] = function()
                end = time.perf_counter()
                times[name].append((end - start) / batch)
                if end > deadline:
                    break
                if end - start < 2e-4:  # too short for the clock
                    batch *= 2
    return {name: np.median(found) for name, found in times.items()}, results


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def in_new_process(function, *arguments, timeout=None):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(function, arguments).get(timeout)


def peak_resident_bytes():
    """Of this process alone, on Linux; getrusage would include its parent's peak."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def summary_rows(table):
    """The geometric mean, the median and the largest of each column of ratios."""
    for label, function in (
        ("geometric mean", geometric_mean),
        ("median", np.median),
        ("largest", max),
    ):
        yield label, *(f"{function(column):.3f}" for column in zip(*table, strict=True))


def duration(seconds):
    for unit, size in ("s", 1), ("ms", 1e-3):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-6:.3g} µs"


def print_table(title, header, rows):
    """Print a Markdown table, row by row as `rows` yields them."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = [f"{cell:.3g}" if isinstance(cell, float | np.floating) else cell for cell in row]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


def run_tables(tables, description):
    """Print the tables that the command line names, or all; each is (title, header, rows)."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("tables", nargs="*", help=f"any of: {', '.join(tables)}")
    names = parser.parse_args().tables or list(tables)
    if unknown := set(names) - set(tables):
        parser.error(f"no such table: {', '.join(sorted(unknown))}")
    for name in names:
        title, header, rows = tables[name]
        try:
            print_table(title, header, rows())
        except AbsentError as error:
            print(f"skipped: {error}")
