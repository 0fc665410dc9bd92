"""The NBD protocol, with real clients and with bad ones."""

import json
import random
import struct

import nbd
import pytest

from support import KIB, MIB, eventually, run, wire
from support.daemon import assert_fio_passes, error_of, extents, free_port
from support.wire import Wire

SIZE = 64 * MIB
CONFIG = """
    [disk d]
    path = d.img
    size = 64M
    [export e]
    on = d
    default = yes
    description = "Päivä \\"one\\""
    [export ro]
    on = d
    read-only = yes
"""


@pytest.fixture
def served(viola):
    return viola.start(CONFIG)


def test_nbdinfo_lists_exports_and_their_abilities(served):
    listing = run("nbdinfo", "--list", "--json", served.uri()).stdout
    writable, read_only = json.loads(listing)["exports"]
    assert (writable["export-name"], writable["export-size"]) == ("e", SIZE)
    assert writable["description"] == 'Päivä "one"'
    assert writable["contexts"] == ["base:allocation"]
    assert (writable["block_size_minimum"], writable["block_size_maximum"]) == (1, 32 * MIB)
    for ability in "cache", "df", "fast_zero", "flush", "fua", "multi_conn", "trim", "zero":
        assert writable[f"can_{ability}"]
    assert read_only["is_read_only"] and not read_only["can_trim"]


def test_other_clients_list_exports(viola):
    port = free_port()
    viola.start(CONFIG, f"listen = tcp:127.0.0.1:{port}")
    assert "ro" in run("nbd-client", "-l", "127.0.0.1", port).stdout.split()
    assert "export: 'ro'" in run("qemu-nbd", "--list", "-b", "127.0.0.1", "-p", port).stdout


def test_tcp_serves_both_families_beside_unix(viola):
    port = free_port()
    viola.start(CONFIG, f"listen = tcp:127.0.0.1:{port}\nlisten = TCP:[::1]:{port}\n"
                        "listen = unix:run/nbd.sock")
    viola.connect().pwrite(b"shared", 3)
    for host in "127.0.0.1", "[::1]":
        client = nbd.NBD()
        client.connect_uri(f"nbd://{host}:{port}")
        assert client.pread(6, 3) == b"shared"


def test_qemu_reads_writes_and_maps(served):
    commands = ["write -P 7 1000 3000000", "write -z -u 1M 1M", "write -f -P 9 5 1", "flush",
                "discard 8M 1M", "read -P 7 1000 1047576", "read -P 0 1M 1M", "read -P 9 5 1"]
    output = run("qemu-io", "-f", "raw", "-d", "unmap", served.uri(),
                 *[f"-c{command}" for command in commands]).stdout
    assert "failed" not in output and output.count("read ") == 3
    runs = json.loads(run("qemu-img", "map", "--output=json", "-f", "raw", served.uri()).stdout)
    assert [piece["zero"] for piece in runs] == [False, True, False, True]


@pytest.mark.parametrize("sizes", ["--bs=4k", "--bsrange=512-2m", "--bs=4099"])
def test_fio_verifies_on_several_connections(served, sizes):
    assert_fio_passes(served.fio(sizes, "--numjobs=2", "--size=16m", "--offset_increment=17m"))


def test_nbdcopy_round_trip(served):
    source = served.folder / "source"
    source.write_bytes(random.Random(1).randbytes(5 * MIB + 1) + bytes(SIZE - 5 * MIB - 1))
    run("nbdcopy", "--flush", source, served.uri())
    run("nbdcopy", served.uri(""), served.folder / "copy")
    run("cmp", source, served.folder / "copy")
    run("cmp", source, served.folder / "d.img")


@pytest.mark.parametrize("structured", [False, True])
@pytest.mark.parametrize("memory", ["8M", "256M"])
def test_the_largest_requests_work_with_any_memory(viola, structured, memory):
    client = viola.start(CONFIG, f"memory = {memory}").connect(structured=structured)
    data = random.Random(2).randbytes(32 * MIB)
    client.pwrite(data, 12345, nbd.CMD_FLAG_FUA)
    assert client.pread(len(data), 12345) == data
    if structured:
        chunks = []
        whole = client.pread_structured(
            len(data), 12345, lambda chunk, *_: chunks.append(len(chunk)), nbd.CMD_FLAG_DF
        )
        assert chunks == [len(data)] and whole == data


@pytest.mark.parametrize("flags, padding", [(0, 124), (1, 124), (3, 0)])
def test_export_name_with_and_without_zeroes(served, flags, padding):
    client = Wire(served, flags)
    client.send(wire.option(wire.EXPORT_NAME, b"e"))
    assert struct.unpack(">Q", client.receive(10 + padding)[:8]) == (SIZE,)
    assert client.read(0, 3) == bytes(3)


def test_bad_options_are_answered_and_negotiation_goes_on(served):
    client = Wire(served)
    query = wire.string(b"e") + struct.pack(">I", 1) + wire.string(b"base:allocation")
    for kind, data, expected in [
        (99, b"x" * 100, wire.UNSUP),
        (99, b"x" * 60000, wire.UNSUP),
        (wire.STARTTLS, b"", wire.UNSUP),
        (wire.LIST, b"x", wire.INVALID),
        (wire.STRUCTURED, b"x", wire.INVALID),
        (wire.GO, b"", wire.INVALID),
        (wire.GO, b"\xff\xff\xff\xffe\0\0", wire.INVALID),
        (wire.GO, wire.string(b"e") + b"\0\2\0\0", wire.INVALID),
        (wire.GO, wire.string(b"e\0x") + b"\0\0", wire.UNKNOWN),
        (wire.INFO, wire.string(b"\xff\n%s") + b"\0\0", wire.UNKNOWN),
        (wire.INFO, wire.string(b"e" * 5000) + b"\0\0", wire.TOO_BIG),
        (wire.GO, wire.string(b"e" * 50000) + b"\0\0", wire.TOO_BIG),
        (wire.SET_CONTEXT, query, wire.INVALID),
        (wire.LIST_CONTEXT, wire.string(b"e") + b"\xff" * 4, wire.INVALID),
        (wire.LIST_CONTEXT, query, wire.ACK),
    ]:
        assert client.ask(kind, data) == expected, (kind, data[:20])
    assert client.go().read(0, 1) == b"\0"


def test_a_context_counts_only_for_the_export_that_is_opened(served):
    raw = Wire(served)
    assert raw.ask(wire.STRUCTURED) == wire.ACK
    for query, expected in [(b"base:", []), (b"other:x", []), (b"base:allocation", [wire.CONTEXT])]:
        data = wire.string(b"ro") + b"\0\0\0\1" + wire.string(query)
        raw.send(wire.option(wire.SET_CONTEXT, data))
        assert [kind for kind, _ in raw.option_replies()] == [*expected, wire.ACK]
    raw.go("e").send(wire.request(wire.BLOCK_STATUS, 0, 512))
    assert struct.unpack(">IHHQIIH", raw.receive(26))[2::3] == (32769, wire.EINVAL)


def test_bad_requests_get_their_error_and_the_connection_goes_on(served):
    client = Wire(served).go()
    for kind, offset, length, flags, expected in [
        (wire.READ, SIZE - 1, 2, 0, wire.EINVAL),
        (wire.READ, 2**64 - 1, 2, 0, wire.EINVAL),
        (wire.READ, 0, 32 * MIB + 1, 0, wire.EINVAL),
        (wire.READ, 0, 1, 4, wire.EINVAL),
        (wire.READ, 0, 0, 0, 0),
        (wire.WRITE, SIZE - 1, 100000, 0, wire.ENOSPC),
        (wire.WRITE, 2**64 - 1, 2, 0, wire.ENOSPC),
        (wire.WRITE, 0, 4, 0x8000, wire.EINVAL),
        (wire.WRITE, 0, 4, 2, wire.EINVAL),
        (wire.WRITE, 0, 0, 0, 0),
        (wire.ZERO, SIZE, 1, 0, wire.ENOSPC),
        (wire.TRIM, SIZE, 1, 0, wire.EINVAL),
        (wire.CACHE, SIZE, 1, 0, wire.EINVAL),
        (wire.CACHE, 1, 5000, 1, 0),
        (wire.FLUSH, 1, 1, 0, wire.EINVAL),
        (wire.BLOCK_STATUS, 0, 512, 0, wire.EINVAL),
        (8, 0, 0, 0, wire.EINVAL),
        (0xFFFF, 0, 512, 0, wire.EINVAL),
    ]:
        payload = b"x" * length if kind == wire.WRITE else b""
        assert client.call(kind, offset, length, flags, payload) == expected, (kind, offset, flags)
        assert client.read(0, 4) + client.read(SIZE - 1, 1) == bytes(5)


def test_errors_in_structured_replies(served):
    client = served.connect()
    assert error_of(client.pread, 2, SIZE - 1) == "EINVAL"
    assert error_of(extents, client, SIZE, 1) == "EINVAL"
    assert error_of(extents, client, 0, 0) == "EINVAL"
    assert client.pread(0, 0) == b"" and client.pread(1, 0) == b"\0"


def test_a_read_only_export_refuses_every_change(served):
    served.connect().pwrite(b"kept", 0)
    client = Wire(served).go("ro")
    assert client.call(wire.WRITE, 0, 4, payload=b"lost") == wire.EPERM
    assert client.call(wire.ZERO, 0, 4096) == client.call(wire.TRIM, 0, 4096) == wire.EPERM
    assert client.read(0, 4) == b"kept"


def test_abuse_closes_only_that_connection(served):
    bystander, descriptors = served.connect(), served.descriptors()
    stalled = [Wire(served, None), Wire(served)]
    stalled[1].send(wire.option(wire.GO, b"123456")[:-2])
    for client, data in [
        (Wire(served, None), b"GET / HTTP/1.1\r\n\r\n"),
        (Wire(served), b"\0" * 16),
        (Wire(served), b"IHAVEOPT" + struct.pack(">II", wire.GO, 2**32 - 1)),
        (Wire(served), wire.option(wire.EXPORT_NAME, b"new\nline")),
        (Wire(served), wire.option(wire.ABORT)),
        (Wire(served).go(), b"\xff" * 28),
        (Wire(served).go(), wire.request(wire.WRITE, 0, 32 * MIB + 1)),
    ]:
        client.send(data)
        assert client.is_closed()
    assert all(client.is_closed() for client in stalled)
    assert bystander.pread(4, 0) == bytes(4)
    eventually(lambda: "new\\x0aline" in served.log)
    eventually(lambda: served.descriptors() <= descriptors)


def test_random_damage_to_a_session_harms_nobody(served):
    session = (b"\0\0\0\3" + wire.option(wire.LIST) + wire.option(wire.STRUCTURED)
               + wire.option(wire.SET_CONTEXT, wire.string(b"e") + b"\0\0\0\1"
                             + wire.string(b"base:allocation"))
               + wire.option(wire.GO, wire.string(b"e") + b"\0\1\0\3")
               + b"".join(wire.request(kind, 100, 9) for kind in (0, 3, 4, 5, 6, 7, 1)) + b"x" * 9)
    generator = random.Random(3)
    for _ in range(500):
        damaged = bytearray(session)
        for _ in range(generator.randint(1, 3)):
            damaged[generator.randrange(len(damaged))] = generator.choice([0, 1, 7, 0x80, 0xFF])
        client = Wire(served, None)
        client.send(damaged)
        client.socket.shutdown(1)
        assert client.is_closed()
    assert served.export()["clients"] == 0


def test_disconnect_finishes_what_came_before(served):
    client = Wire(served).go()
    writes = [wire.request(wire.WRITE, i * KIB, KIB) + bytes([i]) * KIB for i in range(100)]
    client.send(b"".join(writes) + wire.request(wire.DISC))
    client.close()
    later = served.connect()
    later.pwrite(b"last", 99 * KIB)
    # One that has hung up no longer counts as a client, though its writes may still be under way.
    eventually(lambda: later.pread(100 * KIB, 0)[::KIB] == bytes(range(99)) + b"l")


def test_flush_fua_and_write_cache_reach_the_disk(viola):
    viola.start(CONFIG + "    [export safe]\n    on = d\n    write-cache = no")
    one, other, safe = viola.connect(), viola.connect(), viola.connect("safe")
    counts = []
    for step in [
        one.flush, one.flush, lambda: one.pwrite(b"x", 0), other.flush,
        lambda: one.pwrite(b"x", 0, nbd.CMD_FLAG_FUA), lambda: one.trim(MIB, 0, nbd.CMD_FLAG_FUA),
        lambda: safe.pwrite(b"x", 0),
    ]:
        step()
        counts.append(viola.node("d")["io"]["flushes"])
    assert counts == [1, 1, 1, 2, 3, 4, 5]
