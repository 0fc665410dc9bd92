"""A reader that knows only docs/format.md and the layers' pages, on what the daemon has written."""

import json
import random
import struct

import pytest

from support import KIB, MIB
from support.images import crc32c

BLOCK = 4096
DISKS = "[disk a]\npath = a.img\nsize = 32M\n[disk b]\npath = b.img\nsize = 32M\n"


def fnv(*items):
    state = 0
    for item in items:
        for byte in item.encode() + b"\0" if isinstance(item, str) else struct.pack("<Q", item):
            state = ((state or 0xCBF29CE484222325) ^ byte) * 0x100000001B3 % 2**64
    return state


class Holder:
    def __init__(self, path):
        self.image = path.read_bytes()
        self.uuid = self.image[16:32]
        label = self.sealed(0, b"VIOLALBL", 512)
        (self.slot, self.id, self.layout_hash, _, _, self.copies, self.journal_blocks,
         self.spare_pages, self.payload_bytes, self.data_start, self.group_pages,
         self.group_bytes) = struct.unpack_from("<IQQIIII5Q", label, 36)
        self.members = self.newest(b"VIOLARST", 20 * KIB, 4 * KIB)
        self.root = self.newest(b"VIOLAROT", 4 * KIB, 8 * KIB)
        self.is_clean, self.table_lsn, self.record_lsn = struct.unpack_from("<I4xQQ", self.root, 48)

    def sealed(self, offset, magic, size):
        data = self.image[offset:offset + size]
        is_valid = data[:8] == magic and data[8:32] == struct.pack(
            "<II16s", crc32c(data[12:]), 1, self.uuid)
        return data if is_valid else None

    def newest(self, magic, offset, size):
        found = [self.sealed(front + offset + odd, magic, size)
                 for front in (0, MIB) for odd in (0, size)]
        return max(filter(None, found), key=lambda data: struct.unpack_from("<Q", data, 32))

    def config(self):
        (length,) = struct.unpack_from("<Q", self.image, 32 * KIB + 32)
        return json.loads(self.sealed(32 * KIB, b"VIOLAGRF", 40 + length)[40:])

    def member(self, slot):
        """Its id, the hash of its name, its role and its flags."""
        return struct.unpack_from("<QQ20xBB", self.members, 64 + 40 * slot)

    def data(self, offset):
        gap = self.copies * self.group_pages * BLOCK
        start = self.data_start + offset + (offset // self.group_bytes + 1) * gap
        return self.image[start:start + BLOCK]

    def shape(self, table):
        """The bytes of a key, and of a value."""
        words, size = struct.unpack_from("<II", self.root, 136 + 48 * table + 32)
        return 8 * words, size

    def rows(self, table, pointer):
        address, stamp = struct.unpack("<Q16xQ", pointer)
        if not stamp:
            return
        page = self.sealed(address % 2**56 * BLOCK, b"VIOLAPGE", BLOCK)
        assert struct.unpack_from("<QQB", page, 32) == (address, stamp, table)
        level, count = struct.unpack_from("<BH", page, 49)
        key_size, value_size = self.shape(table)
        stride = key_size + (32 if level else -(-value_size // 8) * 8)
        for at in range(64, 64 + count * stride, stride):
            key, rest = page[at:at + key_size], page[at + key_size:at + stride]
            yield from self.rows(table, rest) if level else [(key, bytearray(rest[:value_size]))]

    def operations(self):
        """Each with the LSN of its entry."""
        blocks = filter(None, (self.sealed(MIB + 128 * KIB + index * BLOCK, b"VIOLAJNL", BLOCK)
                               for index in range(self.journal_blocks)))
        stream = b""
        for block in sorted(blocks, key=lambda block: struct.unpack_from("<Q", block, 32)):
            lsn, length = struct.unpack_from("<Q12xI", block, 32)
            if lsn <= self.record_lsn + len(stream) < lsn + length:
                stream += block[64 + self.record_lsn + len(stream) - lsn:64 + length]
        entry = 0
        while entry < len(stream):
            at, end = entry + 8, entry + struct.unpack_from("<I", stream, entry)[0]
            while at < end <= len(stream):
                code, table, size, offset, length = struct.unpack_from("<BBHHH", stream, at)
                yield self.record_lsn + entry, code, table, offset, length, stream[at + 8:at + size]
                at += size
            entry = end

    def table(self, wanted):
        rows = dict(self.rows(wanted, self.root[136 + 48 * wanted:][:32]))
        key_size, value_size = self.shape(wanted)
        for lsn, code, table, offset, length, rest in self.operations():
            if lsn < self.table_lsn or code > 6 or table != wanted:
                continue
            key, data = rest[:key_size], rest[key_size:][:length]
            value = rows.setdefault(key, bytearray(value_size))
            if code in (1, 3):
                value[offset:offset + length] = data
            elif code == 2:
                del rows[key]
            else:
                assert code in (4, 5)
                for bit in range(offset, offset + length):
                    value[bit // 8] = value[bit // 8] & ~(1 << bit % 8) | (code == 4) << bit % 8
        return {int.from_bytes(key, "little"): value for key, value in rows.items()}

    def recorded_writes(self):
        ring = MIB + 128 * KIB + self.copies * (self.journal_blocks + self.spare_pages) * BLOCK
        for _, code, _, _, _, data in self.operations():
            if code == 9:
                slot, length, offset, position, crc = struct.unpack_from("<IIQQI", data)
                payload = self.image[ring + position % self.payload_bytes:][:length]
                if slot == self.slot and crc32c(payload) == crc:
                    yield offset, payload


@pytest.mark.parametrize("end", ["stop", "cut_power"])
def test_the_tables_and_the_data_of_a_checksum(viola, end):
    client = viola.start(DISKS + "[checksum c]\non = a\n[export e]\non = c\n").connect()
    # Enough rows for a tree of two levels, and data in several groups.
    written = {block: random.Random(block).randbytes(BLOCK) for block in range(5, 6000, 200)}
    for block, data in written.items():
        client.pwrite(data, block * BLOCK)
    client.flush()
    getattr(viola, end)()

    holder = Holder(viola.folder / "a.img")
    assert holder.is_clean == (end == "stop")
    assert holder.layout_hash == fnv("checksum", fnv("hash", 0, "crc32c", "hash"))
    assert holder.config()["holder"] == "a"
    assert {row * 64 + index: value[4 * index:][:4] for row, value in holder.table(0).items()
            for index in range(64) if any(value[4 * index:][:4])} == {
                block: struct.pack(">I", crc32c(data)) for block, data in written.items()}
    assert {block: holder.data(block * BLOCK) for block in written} == written


def test_what_a_member_of_a_mirror_has_missed(viola):
    client = viola.start(DISKS + "[raid md]\non = a b\nlevel = 1\n[export e]\non = md\n").connect()
    viola.ctl("fail", "md", "b")
    client.pwrite(b"x" * BLOCK, 10 * MIB)
    viola.stop()

    a, b = Holder(viola.folder / "a.img"), Holder(viola.folder / "b.img")
    assert a.member(a.slot) == (a.id, fnv("a"), 0, 1 | 2)
    assert a.member(b.slot) == (b.id, fnv("b"), 1, 4)
    assert int.from_bytes(a.table(12)[b.slot << 56], "little") >> 10 & 1
    assert a.data(10 * MIB) == b"x" * BLOCK != b.data(10 * MIB)


def test_a_recorded_write(viola):
    client = viola.start(DISKS + "[disk x]\npath = x.img\nsize = 32M\n"
                         "[raid md]\non = a b x\nlevel = 4\n[export e]\non = md\n").connect()
    for fill in (b"1", b"2"):
        client.pwrite(fill * BLOCK, BLOCK)
        client.flush()
    viola.cut_power()
    assert list(Holder(viola.folder / "a.img").recorded_writes()) == [(BLOCK, b"2" * BLOCK)]
