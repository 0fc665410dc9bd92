"""memory, null, pass, slice and concat."""

import random

import pytest

from support import MIB, ROOT, TIB, eventually, run
from support.daemon import error_of, extents
from support.model import exercise

GPT = "label: gpt\n1: start=256, size=100\n2: start=512, size=300\n100: start=1024, size=7\n"
MBR = ("label: dos\n1: start=256, size=100\n2: start=512, size=1200, type=5\n"
       "5: start=600, size=50\n6: start=800, size=60\n7: start=1000, size=70\n")


def test_memory_is_sparse_and_keeps_what_it_is_given(viola):
    viola.start("[memory m]\nsize = 1000003\n[export e]\non = m\n"
                "[memory huge]\nsize = 4T\n[export huge]\non = huge")
    exercise(viola.connect(), seed=1)
    huge = viola.connect("huge")
    huge.pwrite(b"x" * MIB, 3 * TIB)
    assert extents(huge, 3 * TIB - MIB, 3 * MIB) == [(MIB, 3), (MIB, 0), (MIB, 3)]
    huge.trim(MIB, 3 * TIB)
    assert extents(huge, 3 * TIB, MIB) == [(MIB, 3)]


def test_null_discards_and_never_shows_old_buffers(viola):
    client = viola.start("[null n]\nsize = 1T\n[export e]\non = n").connect()
    client.pwrite(b"x" * MIB, 0)
    assert client.pread(MIB, 0) == bytes(MIB)


def test_the_deepest_stack_of_pass_changes_nothing(viola):
    stack = "".join(f"[pass n{i + 1}]\non = n{i}\n" for i in range(31))
    viola.start(f"[disk n0]\npath = d.img\nsize = 500001\n{stack}[export e]\non = n31")
    client = viola.connect()
    assert exercise(client, seed=2) == (viola.folder / "d.img").read_bytes()
    client.flush()
    assert viola.node("n0")["io"]["flushes"] == 1


def test_pass_is_under_twenty_lines():
    assert len((ROOT / "layers/pass/pass.c").read_text().splitlines()) < 20


def test_slices_and_concat_put_each_byte_in_its_place(viola):
    viola.start("""
        [disk a]
        path = a.img
        size = 300007
        [disk b]
        path = b.img
        size = 3
        [slice head]
        on = a
        offset = 5
        size = 100000
        [slice tail]
        on = a
        offset = 100009
        [concat c]
        on = tail b head
        [export e]
        on = c
    """)
    data = exercise(viola.connect(), seed=3)
    tail, middle, head = data[:199998], data[199998:200001], data[200001:]
    assert (viola.folder / "a.img").read_bytes() == bytes(5) + head + bytes(4) + tail
    assert (viola.folder / "b.img").read_bytes() == middle


def test_concat_flushes_only_the_children_that_were_written(viola):
    viola.start("[memory a]\nsize = 1M\n[memory b]\nsize = 1M\n[concat c]\non = a b\n"
                "[export e]\non = c")
    client = viola.connect()
    client.flush()
    client.pwrite(b"x", MIB)
    client.flush()
    assert [viola.node(name)["io"]["flushes"] for name in "ab"] == [1, 2]


def test_concat_with_a_read_only_child_is_read_only(viola):
    viola.start("[memory a]\nsize = 1M\n[memory b]\nsize = 1M\nread-only = yes\n"
                "[concat c]\non = a b\n[export e]\non = c")
    assert error_of(viola.connect().pwrite, b"x", 0) == "EPERM"


@pytest.mark.parametrize("keys", ["offset = 1M", "offset = 1\nsize = 1M", "offset = 7E\nsize = 7E"])
def test_a_slice_past_the_end_does_not_open(viola, keys):
    viola.start(f"[memory m]\nsize = 1M\n[slice s]\non = m\n{keys}")
    assert "past the end of 'm'" in viola.node("s")["reason"]


def partitioned(viola, table, device_for=None):
    path = viola.folder / "d.img"
    path.write_bytes(bytes(4096) + random.Random(4).randbytes(8 * MIB - 4096))
    target = device_for(path) if device_for else path
    run("sfdisk", "--no-reread", "--no-tell-kernel", target,
        input=table.replace("gpt\n", "gpt\nfirst-lba: 64\n"))
    return path, target


def slices_of(target, numbers):
    return f"[disk d]\npath = {target}\n" + "".join(
        f"[slice p{n}]\non = d\npartition = {n}\n[export p{n}]\non = p{n}\n" for n in numbers
    )


@pytest.mark.parametrize("sector", [512, 4096])
@pytest.mark.parametrize("table, partitions", [
    (GPT, {1: (256, 100), 2: (512, 300), 100: (1024, 7)}),
    (MBR, {1: (256, 100), 5: (600, 50), 6: (800, 60), 7: (1000, 70)}),
], ids=["gpt", "mbr"])
def test_partitions_are_found_by_number(viola, request, table, partitions, sector):
    def device_for(path):
        return request.getfixturevalue("loop_device")(path, "--sector-size", sector)

    path, target = partitioned(viola, table, device_for if sector != 512 else None)
    viola.start(slices_of(target, [*partitions, 3, 200]))
    whole = path.read_bytes()
    for number, (start, count) in partitions.items():
        client = viola.connect(f"p{number}")
        assert client.pread(client.get_size(), 0) == whole[start * sector:(start + count) * sector]
    for number in 3, 200:
        assert f"no partition {number}" in viola.node(f"p{number}")["reason"]


@pytest.mark.parametrize("made_for, read_with, start, count, is_ambiguous", [
    (512, 4096, 256, 9000, False), (512, 4096, 512, 1000, True), (4096, 512, 256, 1000, True),
    (4096, 4096, 256, 1000, False)])
def test_an_mbr_for_other_sectors_gives_its_partition_or_names_the_key(
        viola, loop_device, made_for, read_with, start, count, is_ambiguous):
    path, _ = partitioned(viola, f"label: dos\n1: start={start}, size={count}\n",
                          lambda image: loop_device(image, "--sector-size", made_for))
    text = slices_of(loop_device(path, "--sector-size", read_with), [1])
    viola.start(text)
    if is_ambiguous:
        assert f"'sector-size = {made_for}'" in viola.node("p1")["reason"]
        viola.configure(text.replace("= 1\n", f"= 1\nsector-size = {made_for}\n")).ctl("apply")
    client = viola.connect("p1")
    assert client.pread(client.get_size(), 0) == (
        path.read_bytes()[start * made_for:(start + count) * made_for])
    viola.stop()


@pytest.mark.parametrize("damage, cause", [
    ([520], None), ([1024 + 33], None), ([520, -500], "neither copy"),
    ([510], "no valid partition"),
])
def test_a_damaged_gpt_is_read_from_its_backup_or_refused(viola, damage, cause):
    path, _ = partitioned(viola, GPT)
    contents = bytearray(path.read_bytes())
    for place in damage:
        contents[place] ^= 1
    path.write_bytes(contents)
    node = viola.start(slices_of(path, [1])).node("p1")
    if cause:
        assert cause in node["reason"]
    else:
        assert (node["offset"], node["size"]) == (256 * 512, 100 * 512)
        eventually(lambda: "backup" in viola.log)
    assert path.read_bytes() == contents


def test_an_extended_partition_and_an_overlapping_range_are_refused(viola):
    path, _ = partitioned(viola, MBR)
    viola.start(slices_of(path, [1, 2]) + "[slice range]\non = d\nsize = 200K")
    assert "logical ones start at 5" in viola.node("p2")["reason"]
    assert "overlaps that of 'range'" in viola.node("p1")["reason"]
