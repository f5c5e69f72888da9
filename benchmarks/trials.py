"""python -m benchmarks.trials [COUNT]: seeded damage on both sides of the limit."""

import os
import shutil
import sys
import tempfile
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.results import markdown, publish
from tests.files.set_trials import run_set_trial
from tests.files.trials import run_trial
from tests.support import IN_MEMORY

_BATCH = 500
_KINDS = ["format 1", "format 2"] * 9 + ["recovery set", "format 1"]  # of the batches, in turn
_COLUMNS = {
    "right": "right",
    "refused": "refused",
    "foreign": "replaced by another file",
    "inner": "cut down to a file inside it",
    "wrong": "wrong",
}


def _batch(seeds):
    outcomes = Counter()
    kind = _KINDS[seeds[0] // _BATCH % len(_KINDS)]
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as name:
        folder = Path(name)
        os.environ["XDG_STATE_HOME"] = str(folder / "state")
        for seed in seeds:
            try:
                if kind == "recovery set":
                    outcome = run_set_trial(seed, folder)
                else:
                    outcome = run_trial(seed, folder, _BATCH, version=int(kind[-1]))
            except Exception:
                outcome = "wrong"
                traceback.print_exc()
            if outcome not in ("right", "refused"):
                print(f"{kind}, seed {seed}: {outcome}", flush=True)
            outcomes[kind, outcome] += 1
            shutil.rmtree(folder / "state", ignore_errors=True)
    return outcomes


def trials(count):
    batches = (range(at, min(count, at + _BATCH)) for at in range(0, count, _BATCH))
    total = Counter()
    with ProcessPoolExecutor() as pool:
        for done, outcomes in enumerate(pool.map(_batch, batches), 1):
            total += outcomes
            if done % 20 == 0:
                print(f"{total.total():,} trials", flush=True)
    counts = {kind: [total[kind, each] for each in _COLUMNS] for kind in sorted(set(_KINDS))}
    counts["all"] = list(map(sum, zip(*counts.values(), strict=True)))
    rows = [[kind, *(f"{n:,}" for n in (sum(row), *row))] for kind, row in counts.items()]
    publish("trials", markdown(["", "trials", *_COLUMNS.values()], rows))
    return counts["all"][-1]


if __name__ == "__main__":
    sys.exit(bool(trials(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)))
