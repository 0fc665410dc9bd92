"""Records what the present build promises, once, for a new version's folder:

    PYTHONPATH=tests python3 tests/compat/freeze.py tests/compat/vN

The folder must hold its two plugins already.
"""

import json
import random
import shutil
import sys
import tempfile
from pathlib import Path

from support import BUILD, KIB, MIB, ROOT, frozen, run
from support.daemon import Daemon

LEVELS = {"0": 2, "1": 2, "3": 3, "4": 3, "5": 3, "6": 4, "10": 4, "evenodd": 4, "chained": 3,
          "interleaved": 3}
FACTS = {"size", "damaged", "mismatches", "faults", "marks", "volumes", "snapshots", "phase"}


def disks(*names, size="12M"):
    return "".join(f"[disk {name}]\npath = {name}.img\nsize = {size}\n" for name in names)


def labelled(name):
    """Known by its label, and not by an inode, which unpacking changes."""
    return disks(f"{name}-disk") + f"[checksum {name}]\non = {name}-disk\n"


def exported(kind, name, keys, on=None):
    return f"[{kind} {name}]\n{keys}\n[export {name}]\non = {on or name}\n"


def on_disks(kind, name, count, keys="", size="12M", on=None):
    members = [f"{name}-{index}" for index in range(count)]
    return disks(*members, size=size) + exported(
        kind, name, f"on = {' '.join(members)}\n{keys}", on)


# Each has a config, and commands that run between the rounds of writes.
STACKS = {
    "checksum": (
        "".join(on_disks("checksum", name, 1, f"hash = {name}")
                for name in ("crc32c", "xxh3", "md5"))
        + on_disks("checksum", "keyed", 1, "hash = blake2b\nkey-file = key", "24M"), []),
    "raid": (
        "".join(on_disks("raid", f"level-{level}", count, f"level = {level}\nchunk = 16K")
                for level, count in LEVELS.items())
        + labelled("a") + labelled("b") + disks("m")
        + exported("raid", "in-place", "on = a b\nlevel = 1\nmetadata = m"), []),
    "pool": (
        on_disks("pool", "tank", 2, "volume = db 1G\nvolume = set 3M reserve", "24M", "tank/*"),
        ["snapshot tank/db@one", "clone tank/db@one tank/copy", "snapshot tank/db@two",
         "receive tank/replica"]),
    "log": ("".join(on_disks("log", f"log-{codec}", parity + 2, f"parity = {parity}\nbuffer = 1M\n"
                             f"compress = {codec}\nvolume = db 1G", "16M", f"log-{codec}/db")
                    for parity, codec in enumerate(["none", "lz4", "zstd"])), []),
    "cache": (labelled("slow") + disks("fast", size="24M") + exported(
        "cache", "cache", "on = slow\nwith = fast\nmode = write-back\ndestage-after = 1h"), []),
    "track": (on_disks("track", "inside", 1) + labelled("data") + disks("m")
              + exported("track", "beside", "on = data\nmetadata = m"),
              ["mark inside monday", "mark beside monday"]),
    "crypt": (on_disks("crypt", "luks", 1, "key-file = key\npbkdf = pbkdf2\nkey-size = 256\n"
                       "pbkdf-iterations = 1000", "20M")
              + on_disks("crypt", "plain", 1, "key-file = key\nformat = plain\nhash = sha256"), []),
    "move": (labelled("old") + labelled("new") + exported("move", "move", "on = old new"), []),
}


def scribble(viola, generator, start, end):
    """Few and repetitive bytes, so that the archives stay small."""
    for export in viola.status()["exports"]:
        for name in exports_of(viola, export):
            client = viola.connect(name)
            for length in [] if client.is_read_only() else [4 * KIB, 512, 20 * KIB, 4 * KIB]:
                client.pwrite(generator.randbytes(16) * (length // 16),
                              generator.randrange(start, end - length, min(length, 4 * KIB)))
            if start == 0 and not client.is_read_only():
                client.flush()
            client.shutdown()


def exports_of(viola, export):
    if not export["on"].endswith("/*"):
        return [] if "/" in export["name"] else [export["name"]]
    listing = json.loads(run("nbdinfo", "--json", "--list", viola.uri("")).stdout)["exports"]
    return [each["export-name"] for each in listing if "replica" not in each["export-name"]]


def expectations(viola):
    status = viola.status()
    verbs = json.loads(viola.ctl("--json", "--help").stdout)["verbs"]
    scrubbed = {verb.get("layer") for verb in verbs if verb["name"] == "scrub"}
    return {
        "exports": {name: frozen.digests(viola, name)
                    for export in status["exports"] for name in exports_of(viola, export)},
        "nodes": {node["name"]: {"scrubs": node["type"] in scrubbed,
                                 "facts": {key: node[key] for key in FACTS & set(node)}}
                  for node in status["nodes"] if "/" not in node["name"] and node["on"]}}


def freeze_images(text, commands, archive, crashes):
    with tempfile.TemporaryDirectory(prefix="viola-", dir="/var/tmp") as name:
        folder, generator = Path(name), random.Random(1)
        viola = Daemon(folder)
        (folder / "key").touch(0o600)
        (folder / "key").write_text("a key that protects nothing")
        viola.config.write_text(f"[daemon]\nrun-dir = run\nstate-dir = state\n{text}")
        viola.ctl("init")
        # What lies past the one key slot is noise, which would not compress.
        for image in folder.glob("luks-*.img"):
            run("fallocate", "--punch-hole", "--offset", 160 * KIB, "--length", 20 * MIB, image)
        viola.start()
        for node in viola.status()["nodes"]:
            viola.ctl("wait", node["name"])
        fields = sorted(frozen.paths_in(viola.status()))
        for command in commands:
            scribble(viola, generator, 0, frozen.FLUSHED)
            viola.ctl(*command.split())
        scribble(viola, generator, 0, frozen.FLUSHED)
        scribble(viola, generator, frozen.FLUSHED + 256 * KIB, 3 * MIB)
        expected = {**expectations(viola), "fields": fields}
        viola.kill() if crashes else viola.stop()
        (folder / "expected.json").write_text(json.dumps(expected, indent=1))
        pack(folder, archive)


def pack(folder, archive):
    for image in folder.glob("*.img"):
        run("fallocate", "--dig-holes", image)
    kept = ["viola.conf", "expected.json", "key", "state", "run/tails", *folder.glob("*.img")]
    run("tar", "--sparse", "--owner=0", "--group=0", "--numeric-owner", "--ignore-failed-read",
        "--exclude=history-*", "-cJf", archive, "-C", folder,
        *((folder / name).relative_to(folder) for name in kept))


def freeze(version):
    (version / "images").mkdir()
    shutil.copytree(ROOT / "include", version / "include")
    (version / "vocabulary.txt").write_text("\n".join(sorted(frozen.vocabulary())) + "\n")
    with tempfile.TemporaryDirectory() as folder:
        binaries = {name: BUILD / name for name in frozen.PROGRAMS}
        for source in version.glob("*.c"):
            binaries[source.stem] = frozen.build_elder(
                source, ROOT / "include", Path(folder) / source.stem / "elder.so")
        for name, binary in binaries.items():
            (version / f"{name}.abi").write_text(
                frozen.describe_abi(binary, ROOT / "include/viola"))
    for name, (text, commands) in STACKS.items():
        for state in ("stopped", "crashed"):
            freeze_images(text, commands, version / f"images/{name}.{state}.tar.xz",
                          state == "crashed")


if __name__ == "__main__":
    freeze(Path(sys.argv[1]).resolve())
