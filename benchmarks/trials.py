"""python -m benchmarks.trials [COUNT]: seeded damage on both sides of the limit."""

import os
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.results import publish
from tests.files.trials import run_trial


def _batch(seeds):
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_STATE_HOME"] = folder
        for seed in seeds:
            try:
                outcomes[run_trial(seed, Path(folder), 250, version=1 + seed // 1000 % 2)] += 1
            except AssertionError:
                print(f"seed {seed} broke the promise", flush=True)
                outcomes["wrong"] += 1
    return outcomes


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 100_000
    with ProcessPoolExecutor() as pool:
        total = sum(
            pool.map(_batch, (range(at, min(count, at + 500)) for at in range(0, count, 500))),
            Counter(),
        )
    publish(
        "trials",
        f"Of {total.total():,} trials, {total['right']:,} gave the right bytes and "
        f"{total['refused']:,} were refused. "
        f"In {total['replaced']:,} the damage left another file's headers and none of the "
        "file's own, and that other file was returned. "
        f"Wrong bytes were passed off as good in {total['wrong']}.",
    )
    sys.exit(bool(total["wrong"]))
