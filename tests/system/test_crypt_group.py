"""A crypt on each of many disks: one passphrase, one key derivation, and one verb for all."""

import os

import pytest

from support import KIB, MIB, eventually, run
from support.images import overwrite

KEY = "correct horse battery"
DATA = os.urandom(64 * KIB)
GROUP = "key-group = all\n"


def config(count=3, keys="key-file = key\n", group=GROUP):
    return "".join(
        f"[disk d{n}]\npath = d{n}.img\nsize = 40M\n[crypt c{n}]\non = d{n}\n{keys.format(n=n)}"
        f"{group}pbkdf = pbkdf2\npbkdf-iterations = 1000\n" for n in range(count)
    ) + f"[log store]\non = {' '.join(f'c{n}' for n in range(count))}\nvolume = v 4M\n" \
        "[export e]\non = store/v\n"


@pytest.fixture
def viola(viola):
    (viola.folder / "key").write_text(KEY)
    return viola


def written(viola, text):
    viola.start(text).connect().pwrite(DATA, 0)
    viola.stop()


def told(viola, passphrase, *arguments, expect=0):
    return run(viola.programs / "violactl", "-c", viola.config, *arguments, input=passphrase,
               expect=expect)


def cryptsetup(*arguments, **options):
    return run("cryptsetup", "--disable-locks", "--batch-mode", *arguments, **options)


def opens_with(image, passphrase):
    return not cryptsetup("open", "--test-passphrase", "--key-file=-", image, input=passphrase,
                          expect=None).returncode


def assert_never_degraded(viola):
    assert viola.connect().pread(len(DATA), 0) == DATA
    assert {member["state"] for member in viola.node("store")["members"]} == {"ok"}
    assert "is out" not in viola.log and "rebuild" not in viola.log


@pytest.mark.parametrize("group, named", [("", "e"), (GROUP, "store"), (GROUP, "c2")])
def test_one_passphrase_unlocks_the_whole(viola, group, named):
    written(viola, config(group=group))
    viola.configure(config(keys="", group=group)).start()
    assert viola.node("c1")["fix"] == "violactl unlock store"
    assert "the key is wrong" in told(viola, "guess", "unlock", named, expect=1).stderr
    told(viola, KEY, "unlock", named)
    assert_never_degraded(viola)
    viola.kill()
    assert_never_degraded(viola.start())


def test_a_log_waits_for_members_that_are_unlocked_one_by_one(viola):
    for n in range(3):
        (viola.folder / f"{n}.key").write_text(f"key {n}")
    written(viola, config(keys="key-file = {n}.key\n", group=""))
    viola.configure(config(keys="", group="")).start()
    for n in range(2):
        assert "unlock --force store" in told(viola, f"key {n}", "unlock", f"c{n}").stdout
    told(viola, "guess", "unlock", "store", expect=1)
    assert viola.node("store")["state"] == "locked"
    told(viola, "key 2", "unlock", "store")
    assert_never_degraded(viola)

    viola.stop()
    viola.start()
    told(viola, "key 0", "unlock", "c0")
    assert "c2: the key is wrong" in told(viola, "key 1", "unlock", "--force", "store").stdout
    assert viola.node("store")["state"] == "degraded"
    assert viola.connect().pread(len(DATA), 0) == DATA


def test_a_group_needs_one_key_slot_and_each_disk_has_its_own_key(viola):
    written(viola, config())
    images = [viola.folder / f"d{n}.img" for n in range(3)]
    assert all(opens_with(image, KEY) for image in images)
    # Each volume ends with encrypted zeroes.
    assert len({image.read_bytes()[-4 * KIB:] for image in images}) == 3
    for image in images[1:]:
        overwrite(image, 128 * KIB, bytes(MIB))
        assert not opens_with(image, KEY)
    assert_never_degraded(viola.start())

    (viola.folder / "key").unlink()
    viola.kill()
    assert {viola.start().node("c0")["state"], viola.node("c2")["state"]} == {"locked"}


def test_a_late_disk_needs_no_passphrase_but_a_new_disk_does(viola):
    written(viola, config())
    image = viola.folder / "d0.img"
    away = image.rename(viola.folder / "away")
    told(viola.configure(config(keys="")).start(), KEY, "unlock", "store")
    away.rename(image)
    eventually(lambda: viola.ctl("apply") and viola.node("store")["state"] == "ok")

    viola.configure(config(keys=""))
    arguments = ["plan", "--add", f"{viola.folder}/d3.img=64M"]
    assert "--encrypt" in viola.ctl(*arguments, expect=1).stderr
    text = viola.ctl(*arguments, "--encrypt", viola.folder / "key").stdout
    viola.config.write_text(text.replace("key-file", "# key-file"))
    assert "takes a 'key-file'" in viola.ctl("init", expect=1).stderr
    viola.config.write_text(text)
    viola.ctl("init")
    viola.ctl("wait", "store")
    viola.ctl("health")
    assert opens_with(viola.folder / "d3.img", KEY)


def test_a_passphrase_unlocks_disks_that_joined_without_it(viola):
    written(viola, config())
    told(viola.start(), "another", "add-key", "store")
    text = config()
    for n in range(2):
        text = text.replace(f"d{n}.img", f"new{n}.img")
        assert f"add-key c{n}" in viola.configure(text).ctl("init").stdout
        viola.ctl("wait", "store")
        assert viola.node(f"c{n}")["fix"] == f"violactl add-key c{n}"
    viola.stop()
    told(viola.start(text.replace("key-file = key\n", "")), "another", "unlock", "store")
    assert viola.connect().pread(len(DATA), 0) == DATA
    for n in range(2):
        told(viola, "another", "add-key", f"c{n}")
    viola.ctl("health")
    told(viola, KEY, "remove-key", "store")
    viola.ctl("health")


def test_keys_are_added_and_removed_beneath_a_node(viola):
    viola.start(config())
    images = [viola.folder / f"d{n}.img" for n in range(3)]
    told(viola, "another", "add-key", "store")
    assert "name one crypt node" in viola.ctl("remove-key", "store", "slot=0", expect=1).stderr
    told(viola, KEY, "remove-key", "c1")
    assert "done on all but 'c1'" in told(viola, KEY, "remove-key", "store", expect=1).stderr
    assert "last key" in told(viola, "another", "remove-key", "store/v", expect=1).stderr
    assert all(opens_with(image, "another") and not opens_with(image, KEY) for image in images)
    assert "has no verb" in viola.ctl("add-key", "d0", expect=2).stderr


def test_plain_volumes_get_no_passphrase_that_may_be_anothers(viola):
    viola.start("".join(f"[disk d{n}]\npath = d{n}.img\nsize = 1M\n[crypt c{n}]\non = d{n}\n"
                        "format = plain\nhash = sha256\n" for n in range(2))
                + "[concat both]\non = c0 c1\n[export e]\non = both")
    assert "violactl unlock c0" in told(viola, KEY, "unlock", "both", expect=1).stderr
    told(viola, KEY, "unlock", "c0")
    told(viola, "another", "unlock", "both")
    assert viola.export()["state"] == "ok"


@pytest.mark.slow
def test_scan_brings_back_many_disks_and_prefers_the_newest_config(viola):
    count = 14
    written(viola, config(count))
    images = [viola.folder / f"d{n}.img" for n in range(count)]
    older = viola.folder / "older.img"
    run("cp", "--sparse=always", images[0], older)
    written(viola, config(count) + "[export added]\non = store/v\nread-only = yes\n")
    overwrite(images[1], 0, bytes(4 * KIB))
    assert "[export added]" in viola.ctl("scan", images[1]).stdout

    text = viola.ctl("scan", older, *images).stdout
    assert "[export added]" in text and f"The label on {older} is left out" in text
    assert viola.configure(text).start().connect().pread(len(DATA), 0) == DATA


def test_wipe_erases_only_a_header_of_violas(viola):
    written(viola, config())
    image = viola.folder / "d0.img"
    assert "is blank now" in viola.ctl("wipe", image).stdout
    assert not any(image.read_bytes()[:16 * MIB])
    cryptsetup("luksFormat", "--pbkdf=pbkdf2", "--pbkdf-force-iterations=1000", "--key-file=-",
               image, input=KEY)
    assert "left alone" in viola.ctl("wipe", image, expect=1).stderr
