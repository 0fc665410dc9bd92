"""What `replicate` and an inbox refuse. Each time the far side stays as it was."""

import struct

import pytest

from support import MIB, run
from support.daemon import error_of
from support.pki import add_keys
from support.pool import DATA, config, settle
from support.replica import BLOCK, Pair, digest, routes, snapshots, write


@pytest.fixture
def pair(new_daemon):
    pair = Pair(new_daemon(), new_daemon())
    write(pair.near, DATA)
    return pair


def refusal(viola, uri, *options):
    return viola.ctl("replicate", "tank/db", uri, *options, expect=1).stderr


def test_a_wrong_destination_leaves_nothing_behind(pair):
    near, far = pair.near, pair.far
    far.ctl("create", "tank/plain", "64M")
    for uri, cause in [
        (f"nbd+unix:///all/db?socket={near.folder}/none", "cannot connect"),
        (far.uri("all/absent"), "there is no export named 'all/absent'"),
        (far.uri("all/plain"), "the far volume is no replica"),
        ("http://localhost/db", "is neither nbd://"),
        (far.uri("x" * 400), "a URI has at most"),
    ]:
        assert cause in refusal(near, uri, "every=1s", "--force")
    assert "no volume 'other'" in near.ctl("replicate", "tank/other", pair.uri, expect=1).stderr
    assert "not a volume's" in near.ctl("replicate", "tank/db@a", pair.uri, expect=1).stderr
    pair.replicate("every=1ms", expect=2)
    pair.replicate("rate=1", expect=2)
    assert "is no replica" in near.ctl("promote", "tank/db", expect=1).stderr
    assert "not sent anywhere" in near.ctl("unreplicate", "tank/db", expect=1).stderr
    assert "itself sending" in refusal(far, far.uri("all/db"))
    assert routes(near) == snapshots(near) == snapshots(far) == []
    assert far.node("tank")["used"] == 0


def test_a_written_replica_needs_force(pair):
    near, far = pair.near, pair.far
    write(far, DATA[:BLOCK])
    assert "--force gives up all of that data" in refusal(near, pair.uri)
    assert far.connect("all/db").pread(BLOCK, 0) == DATA[:BLOCK]
    pair.replicate("--force")
    pair.assert_in_step()
    for spoil in (lambda: write(far, b"x", 9 * MIB), lambda: far.ctl("resize", "tank/db", "1G"),
                  lambda: far.connect("all/db").trim(BLOCK, 0)):
        spoil()
        spoilt = digest(far)
        assert "written since the last common snapshot" in refusal(near, pair.uri)
        assert digest(far) == spoilt and len(snapshots(near)) == 1
        pair.replicate("--force")
        pair.assert_in_step()


def test_a_write_during_the_transfer_is_not_overwritten(pair):
    pair.replicate()
    write(pair.near, DATA * 4)
    pair.wire.limit = pair.wire.count + 8 * BLOCK
    sender = pair.begin("rate=2M")
    assert pair.wire.reached.wait(30)
    pair.wire.stall()
    write(pair.far, b"mine")
    pair.wire.mend()
    assert "written since" in sender.communicate()[0]
    assert pair.far.connect("all/db").pread(4, 0) == b"mine"


def test_a_replica_in_use_keeps_its_contents_and_what_arrived(pair):
    reader = pair.far.connect("all/db")
    assert "is in use through export" in refusal(pair.near, pair.uri)
    assert reader.pread(BLOCK, 0) == bytes(BLOCK)
    reader.shutdown()
    pair.wire.count = 0
    pair.replicate()
    assert pair.wire.count < 2 * BLOCK
    pair.assert_in_step()


def test_another_source_cannot_take_a_replica_by_accident(pair):
    pair.replicate()
    pair.near.ctl("create", "tank/other", "1M")
    refused = pair.near.ctl("replicate", "tank/other", pair.uri, expect=1)
    assert "no snapshot in common" in refused.stderr
    pair.assert_in_step()


def test_a_full_far_pool_resumes_once_there_is_room(new_daemon):
    pair = Pair(new_daemon(), new_daemon(), far_config=config("volume = ballast 1G", {"a": "64M"}))
    far = pair.far
    write(pair.near, DATA)
    pair.replicate()
    whole = digest(far)
    ballast = far.connect("all/ballast")
    for offset in range(0, far.node("tank")["free"] - 8 * MIB, MIB):
        ballast.pwrite(DATA, offset)
    ballast.shutdown()
    write(pair.near, DATA[::-1] * 16)
    assert "the far side says: the pool is full" in refusal(pair.near, pair.uri)
    assert digest(far) == whole
    far.ctl("delete", "--force", "tank/ballast")
    settle(far)
    pair.wire.count = 0
    pair.replicate()
    assert pair.wire.count < 13 * MIB
    pair.assert_in_step()


def test_tls_and_the_rules_of_the_export_decide(new_daemon):
    near, far = new_daemon().start(config()), new_daemon()
    keys = add_keys(far.folder / "keys.psk", "writer", "reader", "stranger", "narrow")
    add_keys(near.folder / "wrong.psk", "writer")
    exports = ("[export all]\non = tank/*\nallow = psk:writer\nallow = psk:reader ro\n"
               "[export one]\non = tank/db+inbox\nallow = psk:narrow\n")
    far.start(config("", exports=exports), daemon="tls-psk = keys.psk")
    far.ctl("receive", "tank/db")
    write(near, DATA)

    def uri(user, export="all/db", file=keys):
        return f"nbds+unix://{user}@/{export}?socket={far.socket}&tls-psk-file={file}"

    assert "TLS" in refusal(near, far.uri("all/db"))
    assert "cannot connect: gnutls_handshake" in refusal(near, uri("writer", file="wrong.psk"))
    for export in ("all/db", "all/db+inbox"):
        assert "does not let this host write" in refusal(near, uri("reader", export))
        assert "no export named" in refusal(near, uri("stranger", export))
        assert "no export named" in refusal(near, uri("narrow", export))
    assert snapshots(far) == [] and far.node("tank")["used"] == 0
    near.ctl("replicate", "tank/db", uri("writer"))
    write(near, DATA, MIB)
    near.ctl("replicate", "tank/db", uri("narrow", "one"))
    assert snapshots(far) == snapshots(near)
    run("nbdcopy", uri("reader"), far.folder / "copy")
    with (far.folder / "copy").open("rb") as copy:
        assert copy.read(2 * MIB) == DATA * 2


def test_a_wildcard_does_not_serve_the_inbox_of_a_volume_under_a_layer(pair):
    pair.far.configure(config("") + "[pass p]\non = tank/db\n").ctl("apply")
    for export in ("all/db", "all/db+inbox"):
        assert "no export named" in refusal(pair.near, pair.far.uri(export))
    assert "inbox" not in run("nbdinfo", "--list", pair.far.uri("")).stdout


def test_an_inbox_refuses_malformed_orders_and_frames(pair):
    pair.replicate()
    inbox = pair.far.connect("all/db+inbox")
    base = struct.unpack_from("<Q", inbox.pread(560, 0), 304)[0]

    def order(kind, name=b"replica-x", size=16 * BLOCK, ticket=7):
        inbox.pwrite(struct.pack("<8s6Q2I72s", b"vlainbx1", ticket, 1, base, 2, 0, size, kind, 0,
                                 name), 0)
        while (report := inbox.pread(560, 0))[40]:
            pass
        return report[48:304].rstrip(b"\0").decode()

    def frame(data, spans, first=0, end=8, ticket=7):
        packed = b"".join(struct.pack("<QII", *span) for span in spans)
        packed += struct.pack("<4Q", first, end, len(spans), ticket)
        return error_of(inbox.pwrite, data + packed, 2**16)

    block = DATA[:BLOCK]
    assert frame(block, [(0, 1, 0)], ticket=0) == "EINVAL"
    assert error_of(inbox.pwrite, DATA, 0) == error_of(inbox.zero, BLOCK, 0) == "EINVAL"
    assert all([order(1, b"monday"), order(1, b"replica-/../x"), order(1, b"replica-" * 9),
                order(1, size=1), order(1, size=0), order(1, size=2**63), order(2)])
    assert order(1) == ""
    for bad in [(block, [(0, 2, 0)]), (block, [(8, 1, 0)]), (b"", [(4, 2**32 - 1, 1)]),
                (block, [(2**64 - 1, 1, 0)]), (block, [(16, 1, 0)], 0, 17), (block, []),
                (b"", [(0, 1, 1)] * 65), (block, [(0, 1, 0)], 0, 8, 8)]:
        assert frame(*bad) == "EINVAL"
    assert frame(block, [(9, 1, 0)], 8, 16) is None
    assert "taken over" in order(2, ticket=8)
    assert "not all arrived" in order(2)
    pair.assert_in_step()
    pair.replicate()
    assert settle(pair.far)["used"] == MIB
