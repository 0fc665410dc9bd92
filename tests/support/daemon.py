"""A real daemon in a folder of its own."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import textwrap
from pathlib import Path
from urllib.parse import quote

import nbd

from . import BUILD, MIB, eventually, halt, run

LEAK_CHECKED = set()


def free_port():
    with socket.socket(socket.AF_INET6) as probe:
        probe.bind(("::1", 0))
        return probe.getsockname()[1]


class Daemon:
    def __init__(self, folder):
        self.folder = folder
        self.config = folder / "viola.conf"
        self.socket = folder / "run/nbd.sock"
        self.programs = BUILD
        self.process = None

    def configure(self, text, daemon=""):
        """Also gives the folder's keys the mode that `umask 077` would have given them."""
        for pattern in ("key", "*.key", "*.psk"):
            for key in filter(Path.is_file, self.folder.glob(pattern)):
                key.chmod(0o600)
        self.config.write_text(
            textwrap.dedent(text) + "\n[daemon]\nrun-dir = run\nstate-dir = state\n"
            f"layer-dir = {BUILD}/tests/plugins\n{daemon}\n"
        )
        return self

    def launch(self, wrapper=(), **options):
        with (self.folder / "log").open("a") as log:
            command = [*wrapper, self.programs / "violad", "-c", self.config]
            self.process = subprocess.Popen(command, stderr=log, **options)

    def start(self, text=None, daemon="", wrapper=(), **options):
        """With `text`, it writes that config and runs init first."""
        if text is not None:
            self.configure(text, daemon).ctl("init", expect=None)
        self.launch(wrapper, **options)
        return self.wait_until_ready()

    def wait_until_ready(self):
        eventually(lambda: self.process.poll() is not None or self._ask_for_status())
        assert self.process.poll() is None, self.log
        return self

    def stop(self, expect=0):
        process, self.process = self.process, None
        process.terminate()
        try:
            assert process.wait(90) == expect, self.log
        finally:
            process.kill()

    def kill(self):
        assert self.process.poll() is None, self.log
        self.process.send_signal(signal.SIGKILL)
        self.process.wait()
        self.process = None

    def cut_power(self):
        """As far as the daemon can tell."""
        self.kill()
        shutil.rmtree(self.folder / "run")

    def forget_last_good_config(self):
        """So that only the labels can refuse an edit, as on a host that is new to the disks."""
        for record in self.folder.glob("state/config-*.json"):
            record.unlink()

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def ctl(self, *arguments, expect=0):
        # The check for leaks takes longer than most commands, so each kind gets it once.
        kind = (next((word for word in arguments if word != "--json"), ""), expect)
        options = os.environ.get("ASAN_OPTIONS", "") + ":detect_leaks=0" * (kind in LEAK_CHECKED)
        LEAK_CHECKED.add(kind)
        return run(self.programs / "violactl", "-c", self.config, *arguments, expect=expect,
                   env={**os.environ, "ASAN_OPTIONS": options})

    def _ask_for_status(self):
        """Tests poll, and to start violactl each time would cost more than all else they do."""
        with socket.socket(socket.AF_UNIX) as control:
            try:
                control.connect(str(self.socket.with_name("control.sock")))
                control.sendall(b'{"verb": "status"}\n')
                return json.load(control.makefile("rb"))["result"]
            except (OSError, ValueError):
                return None

    def status(self, *arguments):
        return (not arguments and self._ask_for_status()
                or json.loads(self.ctl("--json", "status", *arguments).stdout))

    def node(self, name):
        return next(node for node in self.status()["nodes"] if node["name"] == name)

    def export(self, name="e"):
        return next(export for export in self.status()["exports"] if export["name"] == name)

    def uri(self, export="e"):
        return f"nbd+unix:///{quote(export, safe='/@+')}?socket={self.socket}"

    def connect(self, export="e", structured=True):
        """The client lets bad requests through, so that the server gets to judge them."""
        client = nbd.NBD()
        client.set_strict_mode(0)
        client.set_request_structured_replies(structured)
        client.add_meta_context("base:allocation")
        client.connect_uri(self.uri(export))
        return client

    def memory(self, field):
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))

    def writable_memory(self):
        """The daemon is frozen meanwhile, so that it unmaps nothing."""
        pid, contents = self.process.pid, []
        halt(self.process)
        try:
            with open(f"/proc/{pid}/maps") as maps, open(f"/proc/{pid}/mem", "rb", 0) as memory:
                for fields in map(str.split, maps):
                    start, end = (int(address, 16) for address in fields[0].split("-"))
                    if fields[1] == "rw-p" and end - start <= 16 * MIB:
                        contents.append(os.pread(memory.fileno(), end - start, start))
        finally:
            self.process.send_signal(signal.SIGCONT)
        return b"".join(contents)

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def fio(self, *options, export="e"):
        """Starts random writes that fio reads back and verifies, in one process to kill."""
        return subprocess.Popen(
            ["fio", "--thread", "--name=verify", "--ioengine=nbd", f"--uri={self.uri(export)}",
             "--rw=randwrite", "--iodepth=32", "--verify=crc32c", "--verify_fatal=1",
             "--verify_backlog=256", "--serialize_overlap=1", "--verify_state_save=0", *options],
            cwd=self.folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
        )


def fio_counts(output):
    assert "err= 0" in output, output
    return map(int, re.search(r"issued rwts: total=(\d+),(\d+)", output).groups())


def assert_fio_passes(process):
    output = process.communicate()[0]
    assert process.returncode == 0, output
    reads, writes = fio_counts(output)
    # On a busy machine its time can run out before it has read anything back.
    if writes and not reads:
        output = run(*process.args, "--verify_only", "--time_based=0", "--runtime=0",
                     f"--number_ios={writes}").stdout
        reads, _ = fio_counts(output)
    assert reads, output


def error_of(call, *arguments):
    try:
        call(*arguments)
    except nbd.Error as error:
        return error.errno
    return None


def extents(client, offset, length, flags=0):
    """Pairs of length and status."""
    found = []
    client.block_status(length, offset, lambda _c, _o, items, _e: found.extend(items), flags)
    return list(zip(found[::2], found[1::2]))
