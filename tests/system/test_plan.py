"""violactl plan: its configs are started, and held to what their comments say."""

import contextlib
import json
import os
import re
import shutil

import pytest

from support import BUILD, GIB, MIB, run

QUICK_KEYS = "pbkdf = pbkdf2\npbkdf-iterations = 1000\n"
TIB = 1024 * GIB
RAID = ["--layout", "raid"]


def disks(viola, *sizes, stem="d"):
    paths = [viola.folder / f"{stem} #{index}.img" for index in range(len(sizes))]
    for path, size in zip(paths, sizes):
        with path.open("wb") as image:
            image.truncate(size)
    return paths


def adopt(viola, *arguments, name="plan"):
    """Returns the plan, which is in conf.d and formatted."""
    plan = json.loads(viola.ctl("--json", "plan", *arguments).stdout)
    assert viola.ctl("plan", *arguments).stdout == plan["config"]
    (viola.folder / "conf.d").mkdir(exist_ok=True)
    (viola.folder / f"conf.d/{name}.conf").write_text(
        re.sub(r"(?m)^key-file.*\n", rf"\g<0>{QUICK_KEYS}", plan["config"]))
    assert "warning" not in viola.ctl("init").stderr
    return plan


def written_parts(path):
    with path.open("rb", buffering=0) as image, contextlib.suppress(OSError):
        while True:
            image.seek(image.tell(), os.SEEK_DATA)
            yield image.read(MIB)


def kinds(plan):
    return [layer["type"] for layer in plan["layers"]]


@pytest.mark.slow
@pytest.mark.parametrize("options, layers, mode", [
    (["--compress", "lz4"], "disk crypt log disk raid cache pool", "write-through"),
    (RAID, "disk checksum raid disk raid cache crypt pool", "write-back"),
])
def test_the_plan_with_everything(viola, options, layers, mode):
    key = viola.folder / 'a "key"'
    key.touch(0o600)
    key.write_text("key")
    paths, fast = disks(viola, *[100 * GIB] * 4), disks(viola, GIB, GIB, stem="fast")
    plan = adopt(viola.configure(""), "--disks", *paths, "--survive", "1", "--encrypt", key,
                 "--snapshots", "--checksums", "--volume", "db=100G", "--volume", "logs=1.5G",
                 "--fast", *fast, *options)
    assert kinds(plan) == layers.split()
    assert f"# Usable capacity: about {plan['usable'] / GIB:.1f} GiB" in plan["config"]
    assert "# Survives: the loss of any 1" in plan["config"]
    assert all(layer["why"][:40] in plan["config"] for layer in plan["layers"])
    viola.start().ctl("health")
    assert (viola.export("db")["size"], viola.export("logs")["size"]) == (100 * GIB, 1.5 * GIB)
    assert plan["usable"] == pytest.approx(viola.node("tank")["free"], rel=0.001)
    assert mode in plan["config"]
    viola.connect("db").pwrite(b"secret" * 999, 0)
    viola.ctl("snapshot", "tank/db@monday")
    assert viola.connect("tank-snapshots/db@monday").pread(6, 0) == b"secret"
    viola.stop()
    assert not any(b"secret" in chunk for path in paths + fast for chunk in written_parts(path))


@pytest.mark.slow
@pytest.mark.parametrize("sizes, options, level, survives", [
    ([64 * MIB], [], "log", 0),
    ([GIB, GIB], [], "log", 1),
    ([GIB, 4 * GIB], ["--survive", "0", "--checksums"], "log", 0),
    ([TIB, 8 * TIB, 8 * TIB, 12 * TIB], ["--survive", "2", "--workload", "database"], "log", 2),
    ([GIB] * 32, ["--workload", "archive"], "log", 1),
    ([GIB], RAID, None, 0),
    ([GIB, GIB], ["--no-checksums"], 1, 1),
    ([GIB, GIB], [*RAID, "--survive", "0"], 0, 0),
    ([GIB, 4 * GIB], [*RAID, "--survive", "0"], None, 0),
    ([GIB, GIB, 2 * GIB], ["--workload", "scan"], 5, 1),
    ([256 * MIB] * 5, [*RAID, "--survive", "2", "--workload", "archive"], 6, 2),
    ([GIB] * 4, [*RAID, "--workload", "database"], 10, 1),
    ([GIB] * 4, [*RAID, "--workload", "database", "--volume", "big=2.5G"], 5, 1),
    ([GIB] * 5, ["--survive", "3"], 1, 4),
])
def test_it_holds_and_survives_what_it_says(viola, sizes, options, level, survives):
    paths, data = disks(viola, *sizes), os.urandom(MIB)
    plan = adopt(viola.configure(""), "--disks", *paths, "--volume", "v=10M", *options)
    assert plan["survives"] == survives
    assert ("checksum" in kinds(plan)) == (level != "log" and "--no-checksums" not in options)
    assert ("log" in kinds(plan)) == (level == "log") != ("There is no log" in plan["config"])
    assert re.findall(r"level = (\d+)", plan["config"]) == [str(level)] * isinstance(level, int)
    free = viola.start().node("tank")["free"]
    assert plan["usable"] == pytest.approx(free, abs=2 * MIB, rel=0.001)
    viola.connect("v").pwrite(data, 0)
    viola.stop()
    for path in paths[:survives]:
        path.unlink()
    assert viola.start().connect("v").pread(MIB, 0) == data


def test_it_says_how_much_of_each_disk_it_uses(viola):
    def plan(*options):
        sizes = [f"{viola.folder}/{size}={size}T" for size in (4, 12, 8)]
        return json.loads(viola.ctl("--json", "plan", "--disks", *sizes, *options).stdout)

    viola.configure("")
    default = plan()
    assert "tank-d1: uses 8 TiB of its 12 TiB" in default["config"]
    assert default["usable"] > 0.85 * 12 * TIB
    assert [disk["used"] / TIB for disk in default["disks"]] == [4, 8, 8]
    assert [disk["used"] / TIB for disk in plan(*RAID)["disks"]] == [4, 4, 4]
    assert [path.name for path in viola.folder.iterdir()] == [viola.config.name]


def test_the_default_volume_can_be_filled(viola):
    adopt(viola.configure(""), "--disks", *disks(viola, 64 * MIB, 64 * MIB))
    client, data = viola.start().connect("tank"), os.urandom(MIB)
    for offset in range(0, client.get_size(), MIB):
        client.pwrite(data, offset)
    assert viola.node("tank")["free"] < 4 * MIB


def test_a_database_gets_a_write_back_cache_if_that_is_safe(viola):
    arguments = ["plan", "--workload", "database", "--disks", *disks(viola, GIB, GIB), "--fast"]
    fast = disks(viola, GIB, GIB, stem="fast")
    assert "mode = write-back" in viola.configure("").ctl(*arguments, *fast).stdout
    assert "[log " in viola.ctl(*arguments, fast[0]).stdout


def test_plans_fit_beside_each_other(viola):
    viola.configure("")
    adopt(viola, "--disks", f"{viola.folder}/new.img=100M")
    assert "same file or device" in viola.ctl("plan", "--disks", viola.folder / "new.img",
                                              expect=1).stderr
    plan = adopt(viola, "--disks", *disks(viola, GIB, GIB), "--snapshots", "--fast",
                 *disks(viola, GIB, stem="fast"), name="second")
    assert "write-through" in plan["config"]
    assert [export["name"] for export in viola.start().status()["exports"]] == [
        "tank", "data", "tank2-snapshots"]
    shutil.rmtree(viola.folder / "conf.d")


@pytest.mark.parametrize("options, code, reason", [
    (["--survive", "3"], 1, "takes at least 4 disks, and there are 3; the nearest is --survive 2"),
    (["--volume", "db=2G"], 1, "M in all, or --survive 0, which holds 2."),
    (["--volume", "db=9G"], 1, "if 1 may fail; the nearest is volumes of 1"),
    (["--disks", "/absent"], 1, "write /absent=SIZE"),
    (["--disks", "/"], 1, "neither a block device nor an image"),
    (["--disks", "/absent=1M"], 1, "disks of 64 MiB"),
    (["--disks", "/a\n[b]=1G"], 2, "not a path that a config can hold"),
    (["--volume", "db"], 2, "is not NAME=SIZE"),
    (["--volume", "a=1M", "--volume", "a=1M"], 2, "given twice"),
    (["--workload", "fast"], 2, "general, database, vm, archive or scan"),
    (["--compress", "gzip"], 2, "lz4 or zstd"),
    (["--compress", "lz4", *RAID], 1, "only a log compresses"),
    (["--layout", "log", "--no-checksums"], 1, "a log always has checksums"),
    (["--disks", "/absent=64M", "/huge=60T"], 1, "its smallest child is too small"),
    (["--checksums", "--no-checksums"], 2, "contradict"),
    (["--survive"], 2, "needs a value"),
])
def test_needs_that_cannot_be_met(viola, options, code, reason):
    result = viola.configure("").ctl("plan", "--disks", *disks(viola, GIB, GIB, GIB), *options,
                                     expect=code)
    assert reason in result.stderr and not result.stdout


def test_the_nearest_size_can_be_had(viola):
    paths = disks(viola, GIB, GIB, GIB)
    refusal = viola.configure("").ctl("plan", "--disks", *paths, "--volume", "db=9G", expect=1)
    size = refusal.stderr.split("volumes of ")[1].split()[0]
    adopt(viola, "--disks", *paths, "--volume", f"db={size}")


@pytest.mark.parametrize("links, chosen", [
    (["by-id/lvm-pv-uuid-1", "by-id/wwn-2", "by-path/pci-3", "by-uuid/4"], "/dev/disk/by-id/wwn-2"),
    (["by-id/lvm-pv-uuid-1", "by-path/pci-3"], "/dev/disk/by-path/pci-3"),
    (["by-uuid/4"], "/dev/sdx"),
])
def test_a_device_gets_a_name_that_outlasts_a_boot(viola, loop_device, links, chosen):
    """It runs with a /dev of its own."""
    number = os.stat(loop_device(*disks(viola, 64 * MIB))).st_rdev
    script = f"""mount -t tmpfs none /dev && mknod /dev/sdx b {os.major(number)} {os.minor(number)}
        for link in {" ".join(links)}; do
            mkdir -p /dev/disk/$(dirname $link) && ln -s ../../sdx /dev/disk/$link
        done
        exec {BUILD}/violactl -c {viola.config} plan --disks /dev/sdx"""
    viola.configure("")
    assert f"path = {chosen}\n" in run("unshare", "--mount", "sh", "-ec", script).stdout
