"""The checksum layer, and the fault layer that is used to drill it."""

import hashlib
import json
import random
import time

import nbd
import pytest

from support import KIB, MIB, TIB
from support.daemon import assert_fio_passes, error_of, extents
from support.images import crc32c, flip, offsets_of
from support.model import exercise
from support.pool import fill

HASHES = ["crc32c", "xxh3", "md5", "blake2b\nkey-file = key"]
BLOCK = random.Random(0).randbytes(4096)
KEY = hashlib.blake2b(b"secret", digest_size=32).digest()
PLAIN = "[disk d]\npath = d.img\nsize = 16M\n[disk m]\npath = m.img\nsize = 8M\n"
BESIDE = PLAIN + "[checksum c]\non = d\nmetadata = m\n[export e]\non = c"


def start(viola, hash="crc32c", size="16M"):
    (viola.folder / "key").write_text("secret")
    return viola.start(f"[disk d]\npath = d.img\nsize = {size}\n[fault f]\non = d\n"
                       f"[checksum c]\non = f\nhash = {hash}\n[export e]\non = c").connect()


@pytest.mark.parametrize("hash", HASHES)
def test_data_comes_back_and_rot_does_not(viola, hash):
    client = start(viola, hash, "8M")
    data = exercise(client, seed=2)
    client.pwrite(BLOCK, 8192)
    viola.kill()
    viola.start().stop()
    flip(viola.folder / "d.img", offsets_of(viola.folder / "d.img", BLOCK)[-1] + 100)
    client = viola.start().connect()
    assert error_of(client.pread, 1, 8192) == "EIO"
    assert client.pread(8192, 0) + client.pread(MIB, 12288) == data[:8192] + data[12288:][:MIB]
    viola.ctl("scrub", "c")
    viola.ctl("wait", "c")
    assert [viola.node("c")[key] for key in ("damaged", "mismatches", "unverified")] == [1, 2, 0]
    assert viola.node("c")["state"] == "degraded"
    client.pwrite(BLOCK, 8192)
    assert client.pread(4096, 8192) == BLOCK


def test_fio_verifies_through_checkpoints(viola):
    start(viola, size="64M")
    assert_fio_passes(viola.fio("--bsrange=512-256k", "--fsync=8", "--loops=4"))
    assert viola.node("c")["store"]["checkpoints"] > 2


def test_a_tail_that_fills_costs_no_checkpoint_while_the_journal_has_room(viola):
    client = viola.start("[disk d]\npath = d.img\nsize = 4G\n[checksum c]\non = d\n"
                         "[export e]\non = c", "memory = 8M").connect()
    before = viola.node("c")["store"]["checkpoints"]
    for _ in range(1000):
        client.pwrite(BLOCK * 64, 0)
    assert viola.node("c")["store"]["checkpoints"] == before


@pytest.mark.parametrize("hash, expected", [
    ("crc32c", f"{crc32c(BLOCK):08x}"), ("md5", hashlib.md5(BLOCK).hexdigest()),
    (HASHES[3], hashlib.blake2b(BLOCK, digest_size=32, key=KEY).hexdigest()),
])
def test_fingerprints_are_the_standard_ones_and_can_be_found(viola, hash, expected):
    client = start(viola, hash)
    client.pwrite(BLOCK, 4096)
    client.pwrite(BLOCK, 5 * MIB)
    assert viola.ctl("fingerprint", "c", "0", "8K").stdout == f"0 -\n4096 {expected}\n"
    rows = json.loads(viola.ctl("--json", "fingerprint", "c", "4100").stdout)["rows"]
    assert rows == [{"offset": 4096, "hash": expected}]
    assert viola.ctl("find", "c", expected.upper()).stdout.split() == ["4096", str(5 * MIB)]


@pytest.mark.parametrize("arguments, code, cause", [
    (["fingerprint", "c"], 2, "usage: violactl fingerprint NODE OFFSET [LENGTH]"),
    (["fingerprint", "c", "lots"], 2, "offset:"),
    (["fingerprint", "c", "1T"], 1, "past its"),
    (["find", "c", "xyz"], 1, "8 hexadecimal digits"),
    (["scrub", "d"], 2, "disk 'd' has no verb 'scrub'"),
    (["scrbu", "c"], 2, "did you mean 'scrub'"),
    (["scrub", "cc"], 1, "did you mean 'c'"),
    (["inject", "f", "delay"], 1, "needs its time"),
    (["inject", "f", "gremlins"], 2, "is not one of"),
])
def test_a_misused_verb_says_why(viola, arguments, code, cause):
    start(viola)
    assert cause in viola.ctl(*arguments, expect=code).stderr


def test_what_was_never_written_is_zeroes_on_a_vast_disk(viola):
    client = start(viola, size="15T")
    end = client.get_size()
    assert end > 14.9 * TIB and (viola.folder / "d.img").stat().st_blocks * 512 < 32 * MIB
    client.pwrite(BLOCK, end - 4096)
    assert extents(client, end - MIB, MIB) == [(MIB - 4096, 3), (4096, 0)]
    client.zero(2**31, end - 2**31)
    assert client.pread(8192, end - 8192) == bytes(8192)


def test_a_block_torn_by_a_power_cut_is_no_alarm(viola):
    client = start(viola)
    client.pwrite(BLOCK[::-1], 8 * MIB)
    client.pwrite(bytes(range(256)) * 16, 0, nbd.CMD_FLAG_FUA)
    client.pwrite(BLOCK, 0)
    viola.cut_power()
    image = viola.folder / "d.img"
    flip(image, offsets_of(image, BLOCK)[0])
    flip(image, offsets_of(image, BLOCK[::-1])[0])
    client = viola.start().connect()
    viola.ctl("wait", "c")
    assert client.pread(4095, 1) == BLOCK[1:] and viola.node("c")["unverified"] == 1
    assert error_of(client.pread, 1, 8 * MIB) == "EIO"


def test_a_keyed_hash_repairs_a_torn_block_and_needs_its_key(viola):
    start(viola, HASHES[3]).pwrite(BLOCK, 0)
    viola.cut_power()
    flip(viola.folder / "d.img", offsets_of(viola.folder / "d.img", BLOCK)[-1])
    assert viola.start().connect().pread(4096, 0) == BLOCK and not viola.node("c")["unverified"]
    viola.stop()
    (viola.folder / "key").write_text("guess")
    assert "not the key" in viola.start().node("c")["reason"]


def test_a_write_whose_record_cannot_be_flushed_leaves_its_block_readable(viola):
    client = start(viola, HASHES[3])
    client.pwrite(BLOCK, 0)
    viola.ctl("inject", "f", "flush-error")
    assert error_of(client.pwrite, b"new", 0) == "EIO"
    viola.ctl("clear", "f")
    assert client.pread(4093, 3) == BLOCK[3:]


def test_it_goes_onto_existing_data_under_a_client(viola):
    client = viola.start(PLAIN + "[export e]\non = d").connect()
    client.pwrite(BLOCK, 4 * MIB)
    viola.configure(BESIDE).ctl("init")
    assert client.pread(4096, 4 * MIB) == BLOCK and viola.node("c")["size"] == 16 * MIB
    viola.ctl("scrub", "c")
    viola.ctl("wait", "c")
    assert error_of(client.zero, 4096, 4 * MIB, nbd.CMD_FLAG_FAST_ZERO) == "ENOTSUP"
    image = viola.folder / "d.img"
    assert image.read_bytes() == bytes(4 * MIB) + BLOCK + bytes(12 * MIB - 4096)
    flip(image, 4 * MIB)
    assert error_of(client.pread, 1, 4 * MIB) == "EIO"
    viola.configure(PLAIN + "[export e]\non = d").ctl("apply")
    assert client.pread(4095, 4 * MIB + 1) == BLOCK[1:]


def test_a_child_without_a_label_is_still_known(viola):
    viola.start(BESIDE).connect().pwrite(BLOCK * 512, 0)
    viola.stop()
    image = viola.folder / "d.img"
    data = image.read_bytes()
    image.write_bytes(BLOCK[::-1] * 4096)
    assert "changed without this node" in viola.start().node("c")["reason"]
    viola.stop()
    for contents, state in ((bytes(16 * MIB), "failed"), (data, "ok")):
        (viola.folder / "new").write_bytes(contents)
        (viola.folder / "new").replace(image)
        assert viola.start().node("c")["state"] == state
        viola.stop()


def test_faults_hit_by_kind_range_and_rate(viola):
    client = viola.start("[memory m]\nsize = 1M\n[fault f]\non = m\n[export e]\non = f").connect()
    viola.ctl("inject", "f", "read-error", "4K", "4K")
    assert [error_of(client.pread, 1, at) for at in (4095, 4096, 8192)] == [None, "EIO", None]
    assert error_of(client.pwrite, b"x", 4096) is None
    viola.ctl("inject", "f", "flip", "offset=64K", "length=1")
    assert client.pread(3, 64 * KIB - 1) == b"\0\1\0"
    viola.ctl("inject", "f", "write-error", "128K", "rate=50")
    assert 20 < sum(bool(error_of(client.pwrite, b"x", 128 * KIB)) for _ in range(200)) < 180
    viola.ctl("inject", "f", "loss")
    assert error_of(client.flush) == "EIO"
    viola.ctl("clear", "f")
    viola.ctl("inject", "f", "delay", "delay=50ms")
    began = time.monotonic()
    assert client.pread(1, 4096) == b"x" and time.monotonic() - began >= 0.05


def test_a_keyed_write_that_finds_no_space_costs_no_old_data(viola):
    (viola.folder / "key").write_text("secret")
    client = viola.start(
        "[disk d]\npath = d.img\nsize = 32M\n[pool tank]\non = d\nvolume = v 16M\nvolume = hog 1G\n"
        "[checksum c]\non = tank/v\nhash = blake2b\nkey-file = key\nmetadata = m\n"
        "[disk m]\npath = m.img\nsize = 32M\n[export e]\non = c\n[export hog]\non = tank/hog"
    ).connect()
    client.pwrite(BLOCK, 0)
    viola.stop()
    client = viola.start().connect()
    viola.ctl("snapshot", "tank/v@s")
    fill(viola.connect("hog"))
    assert error_of(client.pwrite, bytes(reversed(BLOCK)), 0) == "ENOSPC"
    assert client.pread(4096, 0) == BLOCK
    viola.kill()
    assert viola.start().connect().pread(4096, 0) == BLOCK
