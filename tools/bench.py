"""Run the asv suite, and fail if it shows a regression.

check     that every benchmark runs; nothing is recorded
gate      the figures that no noise can move, of the working tree, against the committed baseline
baseline  renew that baseline
compare   every figure of HEAD against those of another commit; times are measured again first
"""

import argparse
import itertools
import json
import math
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BASELINE = ROOT / "asv_benches/baseline.json"
# All the figures that are not times, but for those that need other data or take long.
GATED = r"^(?!public_sets|growth|.*Nonlinear.*cone|.*Search.*'wafer|.*StoredFit.*hdf5).*\.track_"
# The ratio beyond which a figure has regressed, by the start of its function's name.
TOLERANCES = {"track_allocated": 1.1, "track_": 1.02, "": 1.3}
SLACK_BYTES = 300_000  # small objects and one-off caches differ between environments
ATTEMPTS = 4


def function_of(figure):
    return figure.partition("(")[0].rpartition(".")[2]


def is_noisy(figure):
    return not function_of(figure).startswith("track_")


def is_worse(figure, before, after):
    """None is a benchmark that failed, and NaN one that was skipped."""
    if before is None or after is None:
        return after is None
    function = function_of(figure)
    tolerance = next(ratio for start, ratio in TOLERANCES.items() if function.startswith(start))
    return after > tolerance * before + SLACK_BYTES * (function == "track_allocated")


def regressions(before, after):
    return [name for name in after if is_worse(name, before.get(name), after[name])]


def run_asv(*arguments):
    """Returns asv's status: 2 if some benchmark failed, which the results show too, or else 0."""
    command = [sys.executable, "-m", "asv", "run", "--show-stderr", *arguments]
    if sys.platform == "linux":  # importing anew for each figure would take longer than most do
        command.append("--launch-method=forkserver")
    if (status := subprocess.run(command, cwd=ROOT).returncode) not in (0, 2):
        sys.exit(status)
    return status


def read_figures(folder, commit, since):
    """Its results since that time, by names like ``estimators.Predict.time_batch('cone')``."""
    figures = {}
    for path in folder.glob(f"*/{commit[:8]}-*.json"):
        file = json.loads(path.read_text())
        for name, row in file["results"].items():
            result = dict(zip(file["result_columns"], row, strict=False))
            if result["started_at"] / 1000 >= since:
                combinations = list(itertools.product(*result["params"]))
                values = result["result"] or [None] * len(combinations)
                for params, value in zip(combinations, values, strict=True):
                    figures[f"{name}({', '.join(params)})" if params else name] = value
    if not figures:
        sys.exit(f"asv measured nothing of {commit[:8]}")
    return figures


def commit_of(name):
    command = ["git", "rev-parse", "--verify", f"{name}^{{commit}}"]
    return subprocess.check_output(command, cwd=ROOT, text=True).strip()


def measure_working_tree():
    """In a folder of its own, as uncommitted work has no place in the history."""
    with tempfile.TemporaryDirectory() as folder:
        config, commit = Path(folder, "asv.conf.json"), commit_of("HEAD")
        paths = {"repo": ROOT, "benchmark_dir": ROOT / "asv_benches", "results_dir": folder}
        settings = {"version": 1, "branches": ["HEAD"], "environment_type": "existing"}
        config.write_text(json.dumps(settings | paths, default=str))
        run_asv(f"--config={config}", "--python=same", f"--set-commit-hash={commit}", "-b", GATED)
        return read_figures(Path(folder), commit, 0)


def measure_commits(commits, patterns, rounds):
    """Each commit's figures. The commits take turns, round by round."""
    since = time.time() - 1
    with tempfile.NamedTemporaryFile("w") as file:
        print(*dict.fromkeys(commits), sep="\n", file=file, flush=True)
        selection = [f"--bench={pattern}" for pattern in patterns]
        run_asv(f"HASHFILE:{file.name}", f"-arounds={rounds}", "--interleave-rounds", *selection)
    return [read_figures(ROOT / ".asv/results", commit, since) for commit in commits]


def report(before, after, worse):
    """Print each benchmark's ratios, and then the regressions. Returns the exit status."""
    ratios = {}
    for name, value in after.items():
        if value and before.get(name) and math.isfinite(ratio := value / before[name]):
            ratios.setdefault(name.partition("(")[0], []).append(ratio)
    print("\n| now over before | geometric mean | least | largest |\n|---|---|---|---|")
    for name, own in sorted(ratios.items()):
        print(
            f"| {name} | {statistics.geometric_mean(own):.3f} | {min(own):.3f} | {max(own):.3f} |"
        )
    print(f"\n{len(worse)} of {len(after)} figures regressed.\n")
    for name in worse:
        change = "failed" if after[name] is None else f"{before[name]:.4g} -> {after[name]:.4g}"
        print(f"- REGRESSED {name}: {change}")
    return int(bool(worse))


def check():
    return run_asv("--python=same", "--quick", "--dry-run")


def gate():
    before, after = json.loads(BASELINE.read_text()), measure_working_tree()
    status = report(before, after, regressions(before, after))
    measured = {name for name, value in after.items() if value is None or not math.isnan(value)}
    if unmatched := sorted(before.keys() ^ measured):
        print("Run `make bench-baseline`: only one side has", *unmatched, sep="\n- ")
        return 1
    if not status and (better := regressions(after, before)):
        print("Run `make bench-baseline` to keep these gains:", *better, sep="\n- ")
    return status


def baseline():
    figures = measure_working_tree()
    if failed := [name for name, value in figures.items() if value is None]:
        sys.exit(f"the baseline stays as it was, as these have no result: {failed}")
    measured = sorted(name for name in figures if not math.isnan(figures[name]))  # NaN: skipped
    rounded = {name: float(f"{figures[name]:.4g}") for name in measured}
    BASELINE.write_text(json.dumps(rounded, indent=1) + "\n")
    return 0


def compare(base, patterns):
    """A time has regressed only if it is worse on every attempt."""
    commits = [commit_of(base), commit_of("HEAD")]
    before, after = measure_commits(commits, patterns, rounds=1)
    worse = regressions(before, after)
    for _ in range(ATTEMPTS - 1):
        if suspects := list(filter(is_noisy, worse)):
            print(f"Measuring {len(suspects)} suspected regressions again.", flush=True)
            again = measure_commits(commits, [f"^{re.escape(name)}$" for name in suspects], 2)
            for figures, new in zip((before, after), again, strict=True):
                figures.update({name: new[name] for name in suspects})
            worse = regressions(before, after)
    return report(before, after, worse)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("command", choices=["check", "gate", "baseline", "compare"])
    parser.add_argument("base", nargs="?", default="HEAD^", help="the commit to compare with")
    parser.add_argument("--bench", action="append", default=[], help="as for asv run")
    arguments = parser.parse_args()
    if arguments.command == "compare":
        sys.exit(compare(arguments.base, arguments.bench))
    sys.exit({"check": check, "gate": gate, "baseline": baseline}[arguments.command]())
