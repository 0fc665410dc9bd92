"""The commands and configs of the manual, on a stand-in for a host with Viola installed."""

import os
import re
import signal
import subprocess

from . import BUILD, MIB, ROOT, eventually, run
from .daemon import Daemon, free_port

SYSTEMCTL = """#!/bin/bash
case $1 in
start)
    violad </dev/null &>>"$ROOT/log" &
    echo $! >"$ROOT/pid"
    until violactl status &>/dev/null; do kill -0 $! || exit 1; sleep 0.05; done ;;
stop)
    kill "$(<"$ROOT/pid")"
    flock "$ROOT/run/lock" rm "$ROOT/pid" ;;
*) exit 1 ;;
esac
"""
# The guest's tests install the real package.
APT_GET = """#!/bin/sh
[ "$*" = "install --only-upgrade viola" ] && violactl restart
"""


def blocks(page, language):
    """The page's code, by the heading that it stands under."""
    found = {}
    for section in ("\n## \n" + (ROOT / page).read_text()).split("\n## ")[1:]:
        found[section.split("\n")[0]] = re.findall(f"```{language}\n(.*?)```", section, re.DOTALL)
    return {title: code for title, code in found.items() if code}


class Host(Daemon):
    """/etc/viola, /run/viola, /srv and the disks are in its folder, and so is an installed tree."""

    def __init__(self, folder, cleanup):
        super().__init__(folder)
        self.config = folder / "etc/viola.conf"
        self.programs = folder / "usr/bin"
        self.places = {
            "/etc/viola": folder / "etc", "/run/viola": folder / "run", "/srv": folder / "srv",
            "/var/lib/viola": folder / "state", "/dev/disk/by-id": folder / "by-id",
            "/dev/vg0": folder / "srv", "10809": free_port(), "10810": free_port(),
            "9809": free_port(), "tcp:*": "tcp:localhost"}
        for name in ("etc/conf.d", "srv", "by-id", "state"):
            (folder / name).mkdir(parents=True)
        run("cmake", "--install", BUILD, "--prefix", folder / "usr")
        for name, text in (("systemctl", SYSTEMCTL), ("apt-get", APT_GET)):
            (self.programs / name).write_text(text)
            (self.programs / name).chmod(0o755)
        for name in ("one", "two", "three", "four", "five", "usb", "used-disk", "nvme-fast"):
            self.make_disk(name, 128 * MIB if name != "usb" else 256 * MIB)
        self.set_folders()
        cleanup.callback(self.end)

    def set_folders(self):
        (self.folder / "etc/conf.d/daemon.conf").write_text(
            "[daemon]\nrun-dir = ../../run\nstate-dir = ../../state\n")

    def make_disk(self, name, size):
        with (self.folder / "by-id" / name).open("ab") as disk:
            disk.truncate(size)

    def localize(self, text):
        text = re.sub("|".join(map(re.escape, self.places)),
                      lambda match: str(self.places[match[0]]), text)
        if "[daemon]" in text:
            (self.folder / "etc/conf.d/daemon.conf").unlink(missing_ok=True)
            text = re.sub(r"(?m)^(run|state)-dir.*\n", "", text)
        return text.replace("[daemon]", f"[daemon]\nrun-dir = {self.folder}/run\n"
                                        f"state-dir = {self.folder}/state")

    def sh(self, script, where=".", expect=0):
        return run("bash", "-eo", "pipefail", "-c", self.localize(script), expect=expect,
                   cwd=self.folder / where, stdin=subprocess.DEVNULL, env={
                       **os.environ, "ROOT": self.folder, "VIOLA_CONFIG": self.config,
                       "PATH": f"{self.programs}:{os.environ['PATH']}",
                       "PKG_CONFIG_PATH": next(self.folder.rglob("viola.pc")).parent})

    def end(self):
        if (self.folder / "pid").exists():
            os.kill(int((self.folder / "pid").read_text()), signal.SIGTERM)
            eventually(lambda: not run("flock", "-n", self.folder / "run/lock", "true",
                                       expect=None).returncode)
        if (self.folder / "log").exists():
            print(self.log[-4000:])
