"""Looking into image files, and damaging them."""

import hashlib
import re
import struct


def offsets_of(image, data):
    return [match.start() for match in re.finditer(re.escape(data), image.read_bytes())]


def overwrite(image, offset, data):
    with image.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def flip(image, offset):
    with image.open("rb") as file:
        file.seek(offset)
        overwrite(image, offset, bytes([file.read(1)[0] ^ 1]))


def digests(folder):
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in folder.glob("*.img")}


def crc32c(data):
    crc = 0xffffffff
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82f63b78 * (crc & 1)
    return crc ^ 0xffffffff


def pages_of(image, table):
    """The offset and the entries of each copy of a leaf of a store's table."""
    data = image.read_bytes()
    return [(offset, data[offset + 64:offset + 4096]) for offset in offsets_of(image, b"VIOLAPGE")
            if data[offset + 48:offset + 50] == bytes([table, 0])]


def edit_labels(image, offset, value, fronts=(0, 2**20)):
    for front in fronts:
        label = bytearray(image.read_bytes()[front:front + 512])
        struct.pack_into("<I", label, offset, value)
        struct.pack_into("<I", label, 8, crc32c(label[12:]))
        overwrite(image, front, label)
