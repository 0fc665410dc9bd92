"""Levels 5 and 6 put the same bytes in the same places as Linux md."""

import pytest

from support import KIB, MIB
from support.raid import Array


@pytest.fixture(scope="module")
def guest(module_guest):
    module_guest.boot().sh("modprobe -a raid456 loop")
    return module_guest


@pytest.mark.parametrize("level, count", [("5", 3), ("5", 5), ("6", 4), ("6", 7)])
def test_members_equal_those_of_md(viola, guest, level, count):
    """With `metadata`, as with md's superblock at the end, data starts at a member's first byte."""
    array = Array(viola, level, count, keys="metadata = meta", size="4M")
    array.extra = "[disk meta]\npath = meta.img\nsize = 16M"
    data = bytearray(array.create().fill(MIB * (count - int(level) + 4)))
    # These change the checks, where the first write computed them whole.
    for offset in range(0, len(data), 100 * KIB):
        data[offset:offset + 4096] = data[-4096:]
        array.client.pwrite(bytes(data[-4096:]), offset)
    viola.stop()

    (guest.out / "data").write_bytes(data)
    guest.sh(f"""
        cd /tmp; rm -f member*
        for i in $(seq 0 {count - 1}); do
            truncate -s 4M member$i; losetup -f --show member$i
        done >loops
        MDADM_NO_UDEV=1 mdadm --create /dev/md0 --run --assume-clean --metadata=1.0 --chunk=16 \\
            --level={level} --layout=left-symmetric --raid-devices={count} $(<loops)
        dd if=/out/data of=/dev/md0 bs=1M conv=fsync
        MDADM_NO_UDEV=1 mdadm --stop /dev/md0; losetup -d $(<loops); cp member* /out
    """)
    for member in array.on:
        theirs = (guest.out / f"member{member}").read_bytes()[:MIB]
        assert any(theirs) and array.image(member).read_bytes()[:MIB] == theirs, member
