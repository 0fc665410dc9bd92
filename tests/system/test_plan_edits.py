"""violactl plan --add, --remove and --migrate: the edited text, and the steps that go with it."""

import json
import os
import shlex

import pytest

from support import MIB

KEYS = "key-file = key\nkey-group = all\npbkdf = pbkdf2\npbkdf-iterations = 1000\n"
DISKS = "".join(f"# bay {n}\n[disk d{n}]\npath = d{n}.img\nsize = 64M\n\n" for n in range(3))
CRYPTS = "".join(f"[crypt c{n}]\non = d{n}\n{KEYS}\n" for n in range(3))
LOG = "# The log.\n[log store]\n  on = c0, c1, c2   # mine\nvolume = v 8M\n[export e]\non = store/v"


def plan(viola, *arguments):
    return json.loads(viola.ctl("--json", "plan", *arguments).stdout)


def follow(viola, edit):
    for step in edit["next"]:
        if step.startswith("# Save"):
            viola.config.write_text(edit["config"])
        elif not step.startswith("#"):
            viola.ctl(*shlex.split(step)[1:])


@pytest.mark.slow
@pytest.mark.parametrize("text, top", [
    (DISKS + CRYPTS + LOG, "store"),
    (DISKS + "[raid md]\non = d0 d1 d2\nlevel = 1\n[export e]\non = md\n", "md"),
    (DISKS + "[pool p]\non = d0 d1 d2\nvolume = v 8M\n[export e]\non = p/v\n", "p"),
], ids=["log", "mirror", "pool"])
def test_its_steps_add_and_remove_a_disk_under_a_client(viola, text, top):
    (viola.folder / "key").write_text("key")
    client, data = viola.start(text).connect(), os.urandom(2 * MIB)
    client.pwrite(data, 0)
    follow(viola, plan(viola, "--add", f"{viola.folder}/new one=96M"))
    assert [member["state"] for member in viola.node(top)["members"]] == ["ok"] * 4
    assert (b"LUKS" in (viola.folder / "new one").read_bytes()[:4]) == (top == "store")
    for disk in viola.folder / "d0.img", "d2":
        follow(viola, plan(viola, "--remove", disk))
    assert len(viola.node(top)["members"]) == 2 and viola.ctl("health")
    assert client.pread(len(data), 0) == data
    assert not any((viola.folder / "d0.img").read_bytes()[:4096])


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_an_edit_changes_only_its_own_lines(viola, newline):
    def lines(text):
        return text.replace("\n", newline)

    file = viola.configure("").folder / "conf.d/mine.conf"
    file.parent.mkdir()
    file.write_bytes(lines(DISKS + CRYPTS + LOG).encode())
    added = plan(viola, "--add", f"{viola.folder}/new=1G")
    assert added["file"] == str(file)
    assert added["config"] == lines(
        f"{DISKS}{CRYPTS}[disk d3]\npath = {viola.folder}/new\nsize = 1G\n\n"
        f"[crypt d3-crypt]\non = d3\n{KEYS}\n{LOG.replace('c2 ', 'c2, d3-crypt ')}")
    assert plan(viola, "--remove", "d0")["config"] == lines(
        (DISKS + CRYPTS + LOG).replace("[disk d0]\npath = d0.img\nsize = 64M\n", "")
        .replace(f"[crypt c0]\non = d0\n{KEYS}\n", "").replace("c0, ", ""))

    file.write_bytes(added["config"].encode())
    assert plan(viola, "--remove", viola.folder / "new")["config"] == lines(DISKS + CRYPTS + LOG)


def test_the_steps_are_not_in_the_config(viola):
    viola.start(DISKS + "[log store]\non = d0 d1\nspare = d2\n")
    result = viola.ctl("plan", "--add", f"{viola.folder}/new=1G")
    assert "will use 64 MiB of its 1 GiB" in result.stderr and "violactl" not in result.stdout
    assert "spare" not in viola.ctl("plan", "--remove", "d2").stdout


def test_a_disk_that_is_gone_can_be_removed(viola):
    data = os.urandom(MIB)
    viola.start(DISKS + LOG.replace("c0, c1, c2", "d0 d1 d2")).connect().pwrite(data, 0)
    viola.stop()
    (viola.folder / "d1.img").unlink()
    follow(viola, plan(viola.start(), "--remove", viola.folder / "d1.img"))
    assert viola.node("store")["survives"] == 1 and viola.ctl("health")
    assert viola.connect().pread(MIB, 0) == data


def test_a_new_disk_is_for_the_data_and_not_for_the_cache(viola):
    viola.configure(DISKS + "[log store]\non = d0\nparity = 0\nvolume = v\n[raid fast]\n"
                    "on = d1 d2\nlevel = 1\n[cache c]\non = store/v\nwith = fast\n")
    assert "on = d0 d3\n" in plan(viola, "--add", "new=1G")["config"]
    assert "on = d1 d2 d3\n" in plan(viola, "--add", "new=1G", "--name", "fast")["config"]


RAID = DISKS + "[raid md]\non = d0 d1 d2\nlevel = 5\n[crypt c]\non = md\n[pool p]\non = c\n"
TWO = DISKS + "[log a]\non = d0 d1\n[log b]\non = d2\nparity = 0\n"


@pytest.mark.parametrize("text, arguments, code, reason", [
    (RAID, "--add new=1G", 1, "the raid 'md' cannot change its number of disks"),
    (RAID, "--remove d1", 1, "'From raid to a log' in the runbook"),
    (RAID, "--migrate p --disks a=1G b=1G", 1, "need --encrypt"),
    (RAID, "--migrate p --disks a=1G --encrypt key", 1, "takes at least 2 disks"),
    (RAID, "--migrate md --disks a=1G", 1, "'md' is no pool"),
    (TWO, "--add new=1G", 1, "both 'a' and 'b' have disks; choose with --name"),
    (TWO, "--add {}/d2.img=1G --name a", 1, "same file or device"),
    (TWO, "--remove d0", 1, "needs 2 disks for 'parity = 1'"),
    (TWO, "--remove d2", 1, "the last member of 'b'"),
    (TWO, "--remove /absent", 1, "no disk with the path or name"),
    (TWO, "--remove d0 --remove d1", 2, "one change at a time"),
    (TWO, "--add new=1G --survive 2", 2, "--survive does not go with --add"),
    (DISKS, "--add new=1G", 1, "has no log, pool or mirror"),
    (DISKS, "--remove d0", 1, "is no member"),
])
def test_edits_that_cannot_be_made(viola, text, arguments, code, reason):
    result = viola.configure(text).ctl("plan", *arguments.format(viola.folder).split(), expect=code)
    assert reason in result.stderr and not result.stdout
