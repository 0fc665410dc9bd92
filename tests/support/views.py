"""File systems with files in them, and views of those."""

import csv
import io
import os
import random

import nbd

from . import BUILD, MIB, run

COUNTRIES = ["FI", "SE", "NO", "DK"]


def orders(count, seed=1):
    """Rows with all that needs quotes."""
    rng = random.Random(seed)
    notes = ["", "plain", "a, b", 'say "hi"', "two\nlines", "x;y\tz", "åäö", "w" * 70]
    return [["id", "country", "total", "note"]] + [
        [str(index), rng.choice(COUNTRIES), f"{rng.uniform(-50, 999):.2f}", rng.choice(notes)]
        for index in range(count)]


def as_csv(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows(rows)
    return text.getvalue().encode()


def from_csv(data, delimiter=","):
    return list(csv.reader(io.StringIO(data.decode(), newline=""), delimiter=delimiter))


def make_image(folder, files, *options, size="64M", name="fs.img"):
    """A value is a file's bytes, a dict of them by offset, or the target of a link."""
    tree = folder / f"{name}.tree"
    for path, contents in files.items():
        file = tree / path
        file.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(contents, str):
            file.symlink_to(contents)
            continue
        with file.open("wb") as output:
            for offset, data in (contents if isinstance(contents, dict) else {0: contents}).items():
                output.seek(offset)
                output.write(data)
    run("chmod", "-R", "go=rX", tree)
    run("mke2fs", "-qF", *(options or ["-t", "ext4"]), "-d", tree, folder / name, size)
    return tree


def debugfs(image, *commands):
    return run("debugfs", "-w", "-f", "-", image, input="\n".join(commands) + "\n").stdout


def view(name, path, *applets, keys="", on="d"):
    lines = "".join(f"applet = {applet}\n" for applet in applets)
    return (f"[view {name}]\non = {on}\npath = {path}\napplet-dir = {BUILD}/tests/applets\n"
            f"{lines}{keys}\n[export {name}]\non = {name}/*\n")


DISK = "[disk d]\npath = fs.img\n"


def read_all(client):
    size = client.get_size()
    return b"".join(client.pread(min(4 * MIB, size - at), at) for at in range(0, size, 4 * MIB))


def fetch(viola, name):
    client = viola.connect(name)
    data = read_all(client)
    client.shutdown()
    return data


def listed(viola):
    client = nbd.NBD()
    client.set_opt_mode(True)
    client.connect_uri(viola.uri(""))
    names = []
    client.opt_list(lambda name, _: names.append(name))
    return sorted(names)


def refusal(viola, name):
    """What `status` says of a file that clients are refused."""
    try:
        viola.connect(name)
    except nbd.Error:
        node = viola.node(name)
        assert node["state"] == "failed"
        return node["reason"]
    raise AssertionError(f"{name} serves")


def workers(viola):
    found = run("pgrep", "-P", viola.process.pid, "-x", "viola-applet", expect=None)
    return [int(pid) for pid in found.stdout.split()]


def assert_random_reads_match(client, expected, count=60):
    rng = random.Random(2)
    assert client.get_size() == len(expected)
    for _ in range(count):
        offset = rng.randrange(len(expected))
        length = min(rng.choice([1, 4096, 300000]), len(expected) - offset)
        assert client.pread(length, offset) == expected[offset:offset + length], offset


def compressible(size):
    return os.urandom(size // 2).hex().encode()
