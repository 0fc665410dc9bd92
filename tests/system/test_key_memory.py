"""Each copy of a key lies in locked memory, which the kernel never writes to swap."""

import os
import re
import resource
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from support import BUILD, KIB, MIB, eventually, halt, need
from support.views import DISK, make_image, view, workers

pytestmark = pytest.mark.unsanitized("the sanitizers ignore mlockall()")

KEY = bytes(range(100, 164))
PLAIN = ("[memory m]\nsize = 1M\n[crypt c]\non = m\nformat = plain\nkey-file = key\n"
         "[export e]\non = c\n")


@pytest.fixture
def viola(viola):
    need(os.geteuid() == 0, "root, to read the daemon's memory")
    (viola.folder / "key").write_bytes(KEY)
    return viola


def mappings(pid):
    """Start, end and flags of each writable mapping that has pages."""
    text = Path(f"/proc/{pid}/smaps").read_text()
    found = re.findall(r"^(\w+)-(\w+) rw.*?^Rss: +(\d+).*?^VmFlags:([^\n]*)", text, re.M | re.S)
    return [(int(start, 16), int(end, 16), flags.split())
            for start, end, resident, flags in found if int(resident) and " io" not in flags]


def copies(pid, secret):
    """For each mapping that holds the secret, whether it is locked."""
    with open(f"/proc/{pid}/mem", "rb", 0) as memory:
        return ["lo" in flags for start, end, flags in mappings(pid)
                if end - start <= 16 * MIB and "mm" not in flags
                and secret in os.pread(memory.fileno(), end - start, start)]


def copies_in_daemon(viola, secret):
    halt(viola.process)
    try:
        return copies(viola.process.pid, secret)
    finally:
        viola.process.send_signal(signal.SIGCONT)


def test_all_of_the_daemons_memory_is_locked(viola):
    viola.start(PLAIN).connect().pwrite(bytes(512 * KIB), 0)
    # An expanded AES key starts with the key itself.
    found = copies_in_daemon(viola, KEY[:32])
    assert len(found) > 1 and all(found)
    assert all("lo" in flags for _, _, flags in mappings(viola.process.pid) if "de" not in flags)


@pytest.mark.parametrize("limit", [0, 64 * KIB, 8 * MIB])
def test_a_daemon_without_root_works_under_a_limit_and_locks_what_fits(viola, limit):
    need(resource.getrlimit(resource.RLIMIT_MEMLOCK)[1] >= limit, "a higher 'ulimit -l'")
    viola.programs = viola.folder / "programs"
    (viola.programs / "layers").mkdir(parents=True)
    for name in ("violad", "layers/memory.so", "layers/crypt.so"):
        shutil.copy(BUILD / name, viola.programs / name)
    viola.configure(PLAIN)
    viola.config.write_text(re.sub("layer-dir.*", "", viola.config.read_text()))
    for path in (viola.folder, viola.folder / "key"):
        shutil.chown(path, "nobody")
    viola.start(wrapper=["prlimit", f"--memlock={limit}", "setpriv", "--reuid=nobody",
                         "--regid=nogroup", "--clear-groups"])
    client = viola.connect()
    client.pwrite(b"x" * 512 * KIB, 0)
    assert client.pread(512 * KIB, 0) == b"x" * 512 * KIB
    found = copies_in_daemon(viola, KEY[:32])
    assert found and (limit < 8 * MIB or all(found))


def test_a_views_worker_locks_its_key(viola):
    make_image(viola.folder, {"a": b"a"})
    viola.start(DISK + "[view-class default]\ncpu-time = 1h\n"
                + view("v", "/a", "rogue hang", "crypt key-file=key", "compress"))
    eventually(lambda: viola.node("v")["generated"] >= MIB)
    found = [is_locked for pid in workers(viola) for is_locked in copies(pid, KEY)]
    assert found and all(found)


def test_violactl_locks_a_passphrase(viola):
    viola.configure(PLAIN.replace("key-file = key", "")).start()
    unlock = subprocess.Popen([BUILD / "violactl", "-c", viola.config, "unlock", "c"],
                              stdin=subprocess.PIPE, bufsize=0)
    unlock.stdin.write(KEY)
    eventually(lambda: "pipe" in Path(f"/proc/{unlock.pid}/wchan").read_text()
               and copies(unlock.pid, KEY))
    flags = [flags for _, _, flags in mappings(unlock.pid)]
    unlock.stdin.close()
    assert unlock.wait() == 0 and all("lo" in each for each in flags)


def test_a_daemon_with_only_a_tls_key_dumps_no_core(viola):
    (viola.folder / "keys.psk").write_text(f"bob:{'ab' * 32}\n")
    viola.start("", "tls-psk = keys.psk")
    assert int(Path(f"/proc/{viola.process.pid}/coredump_filter").read_text(), 16) == 0


def test_an_idle_daemon_gives_its_locked_buffers_back(viola):
    client = viola.start("[null n]\nsize = 1G\n[export e]\non = n").connect()
    idle = viola.memory("VmRSS")
    client.pwrite(b"x" * 32 * MIB, 0)
    assert viola.memory("VmHWM") > idle + 8 * MIB
    eventually(lambda: viola.memory("VmRSS") < idle + 4 * MIB)
