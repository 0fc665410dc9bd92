"""The store: init, labels, scan, damage, growth and large tables. Offsets are docs/format.md's."""

import os
import random
import shutil
import struct

import nbd
import pytest

from support import KIB, MIB, eventually, run
from support.daemon import error_of
from support.images import digests, edit_labels, flip, offsets_of, overwrite
from support.plugins import compile_plugin

DATA = random.Random(0).randbytes(64 * KIB)
DISKS = "[disk a]\npath = a.img\nsize = 16M\n[disk b]\npath = b.img\nsize = 16M\n"
ONE = DISKS + "[checksum c]\non = a\n[export e]\non = c\n"
TWO = ONE + "[checksum other]\non = b\n"
THIN = DISKS + "[thin c]\non = a b\nsize = 1G\n[export e]\non = c\n"
JOINED = DISKS + "[disk x]\npath = x.img\nsize = 16M\n[concat j]\non = a b x\n" \
    "[checksum c]\non = j\n[export e]\non = c\n"


def written(viola, text=ONE):
    viola.start(text).connect().pwrite(DATA, 0)
    viola.stop()
    return viola.folder / "a.img"


def holds_data(viola):
    return viola.connect().pread(len(DATA), 0) == DATA


def swap(a, b):
    a.rename(a.with_name("aside"))
    b.rename(a)
    a.with_name("aside").rename(b)


def test_a_blank_node_waits_for_init_which_is_safe_to_repeat(viola):
    viola.configure(DISKS).ctl("init")
    before = digests(viola.folder)
    assert viola.configure(ONE).start().node("c")["state"] == "blank"
    assert digests(viola.folder) == before
    assert "formatted" in viola.ctl("init").stdout
    viola.connect().pwrite(DATA, 0)
    viola.ctl("init", "--force", "c", expect=1)
    viola.stop()
    viola.ctl("init", "--force", "c")
    assert "formatted" not in viola.ctl("init").stdout and holds_data(viola.start())


@pytest.mark.parametrize("fill, found", [
    (lambda image: run("mkfs.ext4", "-q", image), "a file system (ext4)"),
    (lambda image: run("sfdisk", image, input="label: gpt\n,"), "a partition table (gpt)"),
    (lambda image: overwrite(image, 0, b"LUKS\xba\xbe\0\1"), "a LUKS header"),
    (lambda image: overwrite(image, 4096, struct.pack("<II136xQ", 0xa92b4efc, 1, 8)),
     "an md member"),
    (lambda image: overwrite(image, MIB - 1, b"x"), "data in its first MiB"),
    (lambda image: overwrite(image, 15 * MIB, b"x"), "data in its last MiB"),
])
def test_init_names_what_it_finds_and_needs_force(viola, fill, found):
    viola.configure(DISKS).ctl("init")
    fill(viola.folder / "a.img")
    before = digests(viola.folder)
    message = viola.configure(ONE).ctl("init", expect=1).stderr
    assert found in message and "--force c" in message and digests(viola.folder) == before
    viola.ctl("init", "--force", "c")
    assert viola.start().connect().pread(MIB, 0) == bytes(MIB)
    assert run("wipefs", "-iO", "type", viola.folder / "a.img").stdout == "PMBR\n"


def test_init_takes_another_nodes_disk_only_by_force(viola):
    written(viola, TWO)
    viola.configure(ONE.replace("on = a", "on = b"))
    assert "that Viola node" in viola.ctl("init", expect=1).stderr
    viola.ctl("init", "--force", "c")
    assert viola.start().node("c")["state"] == "ok"


@pytest.mark.parametrize("layer", ["[pool c]", "[log c]\nparity = 0", "[raid c]\nlevel = 0"])
def test_metadata_elsewhere_is_no_licence_to_overwrite_a_child(viola, layer):
    (viola.folder / "a.img").write_bytes(DATA.ljust(16 * MIB, b"\0"))
    viola.configure(f"{DISKS}[disk x]\npath = x.img\nsize = 16M\n{layer}\non = a x\nmetadata = b")
    assert "'a' is not blank" in viola.ctl("init", expect=1).stderr
    viola.ctl("init", "--force", "c")


@pytest.mark.parametrize("version, cause", [(2, "a newer Viola crashed"), (1, "is damaged")])
def test_a_tail_of_another_shape_is_not_dropped_in_silence(viola, version, cause):
    viola.start(ONE).connect().pwrite(DATA, 0)
    viola.kill()
    (tail,) = (viola.folder / "run/tails").iterdir()
    before = tail.read_bytes()
    tail.write_bytes(before[:8] + struct.pack("<Q", version) + before[16:] + bytes(4096))
    assert cause in viola.start().node("c")["reason"]
    viola.kill()
    tail.write_bytes(before)
    assert holds_data(viola.start())


def test_an_interrupted_init_can_be_repeated(viola):
    faulty = DISKS + "[fault f]\non = a\nkind = {}\noffset = 1M\n[checksum c]\non = f\n"
    viola.configure(faulty.format("write-error")).ctl("init", expect=1)
    assert offsets_of(viola.folder / "a.img", b"VIOLALBL")
    assert "formatted" in viola.configure(faulty.format("none")).ctl("init").stdout


@pytest.mark.slow
@pytest.mark.parametrize("text, spoil, cause", [
    (ONE, lambda v, a: v.configure(ONE.replace("on = a", "on = a\nhash = md5")), "hash = crc32c"),
    (ONE, lambda v, a: v.configure(THIN), "belongs to the checksum node 'c'"),
    (ONE, lambda v, a: os.truncate(a, 15 * MIB), "has shrunk"),
    (ONE, lambda v, a: edit_labels(a, 12, 2), "needs a newer Viola"),
    (ONE, lambda v, a: edit_labels(a, 32, 0x10001), "a feature that needs a newer Viola"),
    (ONE, lambda v, a: edit_labels(a, 56, 9), "needs a newer plugin"),
    (ONE, lambda v, a: [overwrite(a, at + 4 * KIB, bytes(16 * KIB)) for at in (0, MIB)],
     "its root"),
    (TWO, lambda v, a: swap(a, a.with_name("b.img")), "belongs to another node, 'other'"),
    (THIN, lambda v, a: shutil.copy(a, a.with_name("b.img")), "clone"),
    (THIN, lambda v, a: a.write_bytes(bytes(16 * MIB)), "has no label"),
    (JOINED, lambda v, a: swap(a.with_name("b.img"), a.with_name("x.img")), "swapped"),
])
def test_the_wrong_disks_are_refused_with_nothing_written(viola, text, spoil, cause):
    spoil(viola, written(viola, text))
    viola.forget_last_good_config()
    before = digests(viola.folder)
    node = viola.start().node("c")
    assert node["state"] == "failed" and cause in node["reason"]
    viola.stop()
    assert digests(viola.folder) == before


def test_a_clone_beside_its_original_is_refused(viola):
    image = written(viola, TWO)
    clone = shutil.copy(image, image.with_name("b.img"))
    before = clone.read_bytes()
    assert "clone" in viola.start().node("other")["reason"] and holds_data(viola)
    assert "clone" in viola.ctl("accept", "other", expect=1).stderr
    assert clone.read_bytes() == before


def test_a_foreign_disk_of_the_same_name_waits_for_accept(viola, new_daemon):
    viola.start(ONE).stop()
    shutil.copy(written(new_daemon()), viola.folder)
    assert "foreign" in viola.start().node("c")["reason"]
    viola.ctl("accept", "c")
    assert holds_data(viola)


def test_an_older_copy_does_not_cost_a_crashed_disk_its_writes(viola):
    image = written(viola)
    shutil.copy(image, viola.folder / "old")
    viola.start().connect().pwrite(b"unflushed", MIB)
    viola.kill()
    swap(image, viola.folder / "old")
    assert "older copy" in viola.start().node("c")["reason"]
    viola.stop()
    swap(image, viola.folder / "old")
    assert viola.start().connect().pread(9, MIB) == b"unflushed"


def test_a_read_only_snapshot_of_a_running_node_opens_beside_it(viola):
    client = viola.start(ONE).connect()
    client.pwrite(DATA, 0)
    client.flush()
    shutil.copy(viola.folder / "a.img", viola.folder / "b.img")
    client.pwrite(DATA[::-1], 0)
    client.flush()
    viola.configure(TWO + "read-only = yes\n[export old]\non = other").ctl("apply")
    assert viola.connect("old").pread(len(DATA), 0) == DATA


def test_init_and_the_daemon_agree_however_the_config_is_named(viola):
    written(viola)
    (viola.folder / "a.img").unlink()
    run(viola.programs / "violactl", "-c", "../viola.conf", "init", cwd=viola.folder / "state")
    assert viola.start().node("c")["state"] == "ok"


def test_nodes_can_be_renamed_and_members_reordered(viola):
    written(viola, THIN)
    viola.configure(THIN.replace("a b", "b a").replace(" c", " renamed"))
    assert holds_data(viola.start())


@pytest.mark.parametrize("offset, length", [(32, 400), (512, MIB - 512), (MIB, 128 * KIB)])
def test_one_damaged_front_is_repaired_from_the_other(viola, offset, length):
    """Without its signature a disk is no member, so the damage spares that."""
    image = written(viola)
    overwrite(image, offset, b"\xff" * length)
    assert holds_data(viola.start()) and viola.node("c")["store"]["repairs"]
    viola.stop()
    overwrite(image, 512 if offset == MIB else MIB, b"\xff" * 128 * KIB)
    assert holds_data(viola.start())


def test_recovery_wipes_a_torn_root_before_it_reuses_its_pages(viola):
    """Otherwise the next root could tear too, and supply just the sectors that this one lacks."""
    written(viola)
    image = viola.folder / "a.img"
    roots = {at: image.read_bytes()[at:at + 8 * KIB] for at in (4 * KIB, 12 * KIB)}
    older, newer = sorted(roots, key=lambda at: struct.unpack_from("<Q", roots[at], 32))
    torn = bytearray(roots[newer][:512])
    struct.pack_into("<Q", torn, 32, struct.unpack_from("<Q", torn, 32)[0] + 1)
    overwrite(image, older, torn)
    (viola.folder / "shut").touch()
    viola.configure(ONE.replace("on = a", "on = g") + "[gate g]\non = a\nfile = shut\n"
                    f"from = 1152K\nmarker = {ord('V')}").launch()
    eventually(lambda: image.read_bytes()[older:older + 512] == bytes(512))
    (viola.folder / "shut").unlink()
    assert holds_data(viola.wait_until_ready())


def leaves(image):
    """Pairs of copies of the layer's own leaves, oldest first."""
    data = image.read_bytes()
    found = [at for at in offsets_of(image, b"VIOLAPGE") if data[at + 48:at + 50] == b"\0\0"]
    found.sort(key=lambda at: struct.unpack_from("<Q", data, at + 40))
    return list(zip(found[::2], found[1::2]))


def test_a_page_survives_one_bad_copy_and_two_cost_only_its_range(viola):
    client = viola.start(ONE).connect()
    data = random.Random(1).randbytes(12 * MIB)
    client.pwrite(data, 0)
    viola.stop()
    image = viola.folder / "a.img"
    flip(image, leaves(image)[0][0] + 99)
    flip(image, leaves(image)[1][1] + 99)
    viola.start().ctl("scrub", "c")
    viola.ctl("wait", "c")
    assert viola.connect().pread(len(data), 0) == data
    assert viola.node("c")["store"]["repairs"] >= 2
    viola.stop()

    for offset in leaves(image)[-1]:
        flip(image, offset + 99)
    client = viola.start().connect()
    failed = [at for at in range(0, len(data), MIB) if error_of(client.pread, MIB, at)]
    assert 0 < len(failed) < 8
    assert all(client.pread(MIB, at) == data[at:at + MIB]
               for at in range(0, len(data), MIB) if at not in failed)


def test_a_damaged_page_fails_no_request_that_ends_before_it(viola):
    client = viola.start(ONE.replace("16M", "64M")).connect()
    for at in range(16 * MIB, 48 * MIB, 256 * KIB):
        client.pwrite(DATA[:4096], at)
    viola.stop()
    image = viola.folder / "a.img"
    for offset in leaves(image)[3]:
        flip(image, offset + 99)
    client = viola.start().connect()
    places = range(16 * MIB + 4096, 48 * MIB, 128 * KIB)
    readable = [at for at in places if not error_of(client.pread, 4096, at)]
    assert len(readable) < len(places)
    for at in reversed(readable):
        client.trim(64 * KIB, at - 4096)


def test_a_journal_damaged_beyond_its_copies_is_not_replayed_in_silence(viola):
    client = viola.start(ONE).connect()
    for step in range(3):
        client.pwrite(DATA, step * MIB)
        client.flush()
    viola.cut_power()
    image = viola.folder / "a.img"
    for offset in offsets_of(image, b"VIOLAJNL")[1::3]:
        flip(image, offset + 99)
    assert "its journal is damaged" in viola.start().node("c")["reason"]
    viola.ctl("accept", "c")
    assert holds_data(viola)


@pytest.mark.slow
def test_it_grows_under_a_client_and_takes_back_growth_that_fails(viola):
    sliced = "[disk a]\npath = a.img\nsize = 1G\n[slice s]\non = a\nsize = {}\n" \
        "[checksum c]\non = s\n[export e]\non = c\n"
    client = viola.start(sliced.format("16M")).connect()
    client.pwrite(DATA, 0)
    failing = "[slice late]\non = a\noffset = 2G"
    viola.configure(sliced.format("900M") + failing).ctl("apply", expect=1)
    viola.stop()
    assert viola.configure(sliced.format("16M")).start().node("c")["size"] == client.get_size()

    viola.configure(sliced.format("900M")).ctl("apply")
    client = viola.connect()
    for offset in range(MIB, 880 * MIB, 256 * KIB):
        client.pwrite(DATA[:4096], offset)
    viola.kill()
    assert holds_data(viola.start()) and viola.connect().pread(4096, 879 * MIB) == DATA[:4096]


@pytest.mark.slow
@pytest.mark.parametrize("layer, room", [
    ("[checksum c]\non = a\nhash = md5", 1900), ("[thin c]\non = a\nsize = 2G", 2048),
])
def test_tables_far_beyond_their_cache_survive_churn_and_crashes(viola, layer, room):
    text = f"[disk a]\npath = a.img\nsize = 2G\n{layer}\n[export e]\non = c"
    viola.start(text, "memory = 8M")
    generator, model = random.Random(3), {}
    for round_number in range(4):
        client = viola.connect()
        for _ in range(5000):
            block = generator.randrange(room * 16) * 16
            model[block] = struct.pack("<QQ", block, round_number) * 256
            client.pwrite(model[block], block * 4096)
        first = generator.randrange(room * 128)
        client.zero(room * 64 * 4096, first * 4096)
        model.update({block: bytes(4096) for block in model if 0 <= block - first < room * 64})
        if round_number % 2:
            client.flush()
        (viola.cut_power if round_number % 2 else viola.kill)()
        client = viola.start().connect()
        assert all(client.pread(4096, block * 4096) == data for block, data in model.items())
    assert viola.node("c")["store"]["page-reads"] > 500


@pytest.mark.unsanitized("sanitized frames are several times as large")
def test_stores_on_stores_fit_a_fibers_stack(viola):
    layers = "".join(f"[checksum n{i + 1}]\non = n{i}\n" for i in range(8))
    viola.start(f"[disk n0]\npath = a.img\nsize = 128M\n{layers}[export e]\non = n8")
    for _ in range(2):
        viola.connect().pwrite(DATA, 0)
        viola.connect().pwrite(DATA[:100], 0)
    assert holds_data(viola)


@pytest.mark.slow
def test_the_allocator_runs_full_and_gives_everything_back(viola):
    client = viola.start(THIN).connect()
    filled = []
    for _ in range(12):
        count = next(n for n in range(999) if error_of(client.pwrite, DATA, n * len(DATA)))
        assert error_of(client.pwrite, DATA, 512 * MIB) == "ENOSPC" and holds_data(viola)
        client.trim(512 * MIB + len(DATA), 0)
        filled.append(count * len(DATA))
    # The store keeps the pages that it has once needed, which is up to 6% here.
    assert min(filled) > max(16 * MIB, 0.92 * filled[0]), filled
    # That loss comes in a step or two. A leak would never pause.
    assert any(later >= earlier for earlier, later in zip(filled, filled[3:])), filled


@pytest.mark.parametrize("text", [THIN, JOINED, DISKS + (
    "[slice s]\non = a\noffset = 5M\n[checksum c]\non = b\nmetadata = s\n"
    "[export e]\non = c\ndescription = \"it's #1\"")])
def test_scan_rebuilds_the_config_of_disks_that_have_moved(viola, new_daemon, text):
    written(viola, text)
    elsewhere = new_daemon()
    moved = [path.rename(elsewhere.folder / f"new {index}")
             for index, path in enumerate(sorted(viola.folder.glob("*.img"), reverse=True))]
    config = elsewhere.ctl("scan", *moved).stdout
    assert str(viola.folder) not in config
    assert holds_data(elsewhere.configure(config).start())


def test_scan_says_what_it_has_not_found(viola):
    image = written(viola, THIN)
    assert "Not recognised" in viola.ctl("scan", image).stdout
    assert "no Viola label" in viola.ctl("scan", viola.config, expect=1).stderr
    assert "absent" in viola.ctl("scan", image, "absent", expect=1).stderr


LOSSY = """
    [disk a]
    path = a.img
    size = 64M
    [disk b]
    path = b.img
    size = 64M
    [fault fa]
    on = a
    [raid stripe]
    on = fa b
    level = 0
    [pool tank]
    on = stripe
    volume = db 8M
    [export e]
    on = tank/db
"""


def history_of(viola):
    client, names = nbd.NBD(), []
    client.set_opt_mode(True)
    client.connect_uri(viola.uri())
    client.add_meta_context("viola:history:")
    client.opt_list_meta_context(lambda name: names.append(name))
    client.opt_abort()
    return names


def test_writes_that_a_vanished_disk_had_not_flushed_are_given_up_and_clients_are_told(viola):
    client = viola.start(LOSSY).connect()
    client.pwrite(b"flushed", 0, nbd.CMD_FLAG_FUA)
    client.pwrite(b"only in its cache", 4 * MIB)
    tokens = [history_of(viola)]
    viola.ctl("inject", "fa", "loss")
    assert error_of(client.flush) == "EIO"
    eventually(lambda: not viola.export()["size"])
    viola.ctl("clear", "fa")
    eventually(lambda: viola.export()["state"] == "ok")
    client = viola.connect()
    assert client.pread(7, 0) == b"flushed" and client.pread(17, 4 * MIB) == bytes(17)
    tokens.append(history_of(viola))
    viola.kill()
    assert history_of(viola.start()) == tokens[1] != tokens[0]
    viola.stop()
    assert history_of(viola.start()) not in tokens


@pytest.mark.parametrize("level, loser", [("1", "a"), ("1", "b"), ("0", "a")])
def test_an_array_learns_that_a_member_lost_writes_before_a_crash(viola, level, loser):
    """The member has noted the loss in its tail, and the array had not heard of it yet."""
    client = viola.start(DISKS + "[checksum ca]\non = a\n[checksum cb]\non = b\n"
                         f"[raid r]\non = ca cb\nlevel = {level}\n[export e]\non = r\n").connect()
    before, uuid = history_of(viola), viola.node(f"c{loser}")["store"]["uuid"]
    client.pwrite(b"new" * 4096, 4 * MIB)
    viola.kill()
    overwrite(viola.folder / f"run/tails/{uuid}", 104, bytes([3]))
    viola.start().ctl("wait", "r")
    if level == "0":
        assert history_of(viola) != before
        return
    eventually(lambda: viola.node("r")["state"] == "ok")
    viola.ctl("fail", "r", "cb" if loser == "a" else "ca")
    assert viola.connect().pread(3 * 4096, 4 * MIB) == b"new" * 4096


@pytest.mark.parametrize("mode", ["write-through", "write-back"])
def test_a_fast_node_that_lost_writes_costs_clients_only_what_it_alone_held(viola, mode):
    client = viola.start(
        DISKS + f"[checksum fast]\non = b\n[cache hot]\non = a\nwith = fast\nmode = {mode}\n"
        "destage-after = 1h\n[checksum top]\non = hot\n[export e]\non = top\n").connect()
    before, uuid = history_of(viola), viola.node("fast")["store"]["uuid"]
    client.pwrite(DATA, 0)
    viola.kill()
    overwrite(viola.folder / f"run/tails/{uuid}", 104, bytes([3]))
    viola.start()
    assert (history_of(viola) == before and holds_data(viola)) == (mode == "write-through")


def test_an_array_whose_members_all_lost_writes_drops_none(viola):
    text = "".join(f"[disk {n}]\npath = {n}.img\nsize = 24M\n[checksum c{n}]\non = {n}\n"
                   for n in "abc")
    viola.start(text + "[raid r]\non = ca cb cc\nlevel = 5\njournal = no\n[export e]\non = r\n")
    viola.connect().pwrite(DATA, 0)
    tails = [viola.folder / f"run/tails/{viola.node(f'c{n}')['store']['uuid']}" for n in "abc"]
    viola.kill()
    for tail in tails:
        overwrite(tail, 104, bytes([3]))
    viola.start().ctl("wait", "r")
    assert viola.node("r")["state"] == "ok"


def test_a_write_waits_for_an_intent_while_all_are_in_use(viola):
    compile_plugin(viola.folder, "mine", """
        static struct viola_intent held[257];
        static bool has_freed_one;
        static void schema(struct viola_node *n, struct viola_schema *s) {}
        static int begin(struct viola_node *n, uint64_t i) {
            return viola_intent_begin(n, &held[i], i << 30, 1);
        }
        static int contend(void *n, size_t frees) {
            if (!frees)
                return begin(n, 256) || !has_freed_one ? -EIO : 0;
            viola_sleep(20 * VIOLA_MILLISECOND);
            has_freed_one = true;
            viola_intent_end(n, &held[0]);
            return 0;
        }
        static int io(struct viola_node *n, const struct viola_request *r) {
            if (r->op != VIOLA_WRITE)
                return 0;
            for (int i = 0; i < 256; i++)
                if (begin(n, i))
                    return -EIO;
            int err = viola_parallel(2, contend, n);
            for (int i = 1; i <= 256; i++)
                viola_intent_end(n, &held[i]);
            return err;
        }
        VIOLA_LAYER(.name = "mine", .children = {1, 1}, .io = io, .schema = schema);""")
    viola.start("[disk d]\npath = d.img\nsize = 16M\n[mine m]\non = d\n[export e]\non = m",
                "layer-dir = .")
    viola.connect().pwrite(bytes(4096), 0)
    assert viola.node("m")["state"] == "ok"
