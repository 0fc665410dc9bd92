"""Each target runs for VIOLA_FUZZ_SECONDS, and first on the inputs that once broke it."""

import json
import os
import struct
from pathlib import Path

import pytest

from support import ROOT, need, run

HERE = Path(__file__).parent
SECONDS = os.environ.get("VIOLA_FUZZ_SECONDS")
RUNS = {"config": 20000, "csv": 5000, "nbd": 10000, "control": 10000, "labels": 500, "tables": 500,
        "fragments": 500}


def option(kind, data=b""):
    return b"IHAVEOPT" + struct.pack(">II", kind, len(data)) + data


def string(text):
    return struct.pack(">I", len(text)) + text


def session(export):
    requests = b"".join(struct.pack(">IHHQQI", 0x25609513, 0, kind, 1, 512, 8 * (kind != 3))
                        + b"payload!" * (kind == 1) for kind in (1, 0, 3, 4, 5, 6, 7, 2))
    queries = string(export) + struct.pack(">I", 2) + string(b"base:allocation") + string(
        b"viola:epoch:0000000000000001:0000000000000001")
    return (struct.pack(">I", 3) + option(3) + option(8) + option(9, queries) + option(10, queries)
            + option(7, string(export) + b"\0\1\0\3") + requests)


VERBS = ["status p", "health", "events", "measure", "progress p", "config", "apply", "wait p",
         "accept p d", "unlock p", "unfence e", "release-writer e",
         "handover p h", "create p/w 1M", "delete p/w",
         "resize p/v 2M", "snapshot p/v@a", "clone p/v@a p/w", "rollback p/v@a", "diff p/v@a",
         "reserve p/v", "scrub p", "evacuate p d", "receive p/r", "promote p/r", "replicas p",
         "inject f error offset=1K rate=5", "clear f"]
SEEDS = {
    "config": [path.read_bytes() for path in [*ROOT.glob("conf/*.conf"),
                                              *ROOT.glob("tests/sim/*.conf")]],
    "csv": [b'where=b>1 columns=c,a\na,b,c\r\n1,"2,5","x""y\nz"\n3,1.234,\n',
            b"where=a!=x decimal=comma skip=1\n\xef\xbb\xbfsep=;\ntitle\na;b\n1;2\n",
            b"where=a>1/2/26 where=b<$1,5 encoding=latin1\nT\xe4\n\na;b\n"
            b"3 Jan 2026 1:05 PM;(1.000)\n2/13/45;5%\nTotal;7\n",
            b'where=a>=2026-01-05T10:00Z where=b=\xc3\xa4 quotes=line\na,b\n5.1.2026,"a\xcc\x88\n'],
    "nbd": [session(name) for name in (b"", b"f", b"p/v")] + [struct.pack(">I", 1) + option(1)],
    "control": [json.dumps({"verb": words[0], "args": words[1:], "force": False, "secret": "61",
                            "after": 1, "directory": "/"}).encode()
                for words in map(str.split, VERBS)],
}


@pytest.mark.timeout(0)
@pytest.mark.parametrize("target", RUNS)
def test_a_parser_survives(target, new_folder):
    program, folder = ROOT / f"build/fuzz/fuzz-{target}", new_folder()
    need(program.exists(), "the fuzzers that ./dev test builds")
    found = [bytes.fromhex(line.split("#")[0]) for line in (
        HERE / "found.txt").read_text().splitlines() if line.endswith(f"# {target}")]
    (folder / "corpus").mkdir()
    for index, seed in enumerate(SEEDS.get(target, []) + found):
        (folder / f"corpus/{index}").write_bytes(seed)
    length = [f"-max_total_time={SECONDS}"] if SECONDS else [f"-runs={RUNS[target]}", "-seed=1"]
    result = run(program, "corpus", *length, "-close_fd_mask=2", "-timeout=60",
                 f"-max_len={4096 if target in SEEDS else 85}", "-len_control=0",
                 "-rss_limit_mb=4096", f"-artifact_prefix={program}-", cwd=folder, expect=None,
                 errors="replace", env={**os.environ, "UBSAN_OPTIONS": "print_stacktrace=1"})
    assert result.returncode == 0, result.stderr[-6000:]
    print(result.stderr.splitlines()[-1])
