"""Coverage-guided fuzzing:  python -m tests.fuzz.run TARGET SECONDS

An input that fails is saved in tests/fuzz/findings/, where the test suite replays it.
"""

import sys
from pathlib import Path

import atheris

# Their loops are long and their branches say nothing of the input, so tracing them only costs time.
ARITHMETIC = ["frame.code", "frame.checks", "frame.decoder", "frame.packed", "codes"]
ARITHMETIC += [f"format.v2.{name}" for name in ("code", "erasures", "flips", "parity", "table")]

with atheris.instrument_imports(
    include=["hamstream", "hamstream_service"], exclude=[f"hamstream.{name}" for name in ARITHMETIC]
):
    from tests.fuzz.targets import TARGETS

name, seconds = sys.argv[1:]
corpus = Path("build/fuzz", name)
findings = Path(__file__).with_name("findings")
for folder in (corpus, findings):
    folder.mkdir(parents=True, exist_ok=True)
flags = [f"-max_total_time={seconds}", f"-artifact_prefix={findings}/{name}-", "-timeout=20"]
flags += ["-max_len=600", "-len_control=0", "-rss_limit_mb=1500", "-print_final_stats=1"]
atheris.Setup([sys.argv[0], str(corpus), *flags], TARGETS[name])
atheris.Fuzz()
