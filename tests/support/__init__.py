"""What the system and guest tests share."""

import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BUILD = (ROOT / os.environ.get("VIOLA_BUILD", "build")).resolve()
IS_SANITIZED = BUILD.name in ("sanitized", "threads")
KIB, MIB, GIB, TIB = 2**10, 2**20, 2**30, 2**40


def need(condition, what):
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this test needs {what}")


def run(*command, expect=0, **options):
    result = subprocess.run(
        [str(part) for part in command], capture_output=True, text=True, **options
    )
    assert expect is None or result.returncode == expect, result.stdout + result.stderr
    return result


def halt(process, how=signal.SIGSTOP):
    """Waits, because its other threads go on serving until one has taken the signal."""
    process.send_signal(how)
    os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)


def eventually(condition, seconds=30, explain=lambda: "it never happened"):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, explain()
        time.sleep(0.02)
    return result
