"""The crypt layer, against cryptsetup and qemu."""

import json
import os
import random
import resource
import shutil
import signal

import pytest

from support import IS_SANITIZED, KIB, MIB, eventually, need, run
from support.daemon import assert_fio_passes, error_of, extents
from support.images import digests, overwrite
from support.model import exercise

KEY = "correct horse battery"
DATA = random.Random(0).randbytes(64 * KIB)
CHEAP = "pbkdf = pbkdf2\npbkdf-iterations = 1000\n"
# It would otherwise wait for the lock that the daemon holds on the image.
CRYPTSETUP = ["cryptsetup", "--disable-locks"]
QUICK = ["--batch-mode", "--pbkdf", "pbkdf2", "--pbkdf-force-iterations", "1000"]


def config(keys="key-file = key", size="24M", below=""):
    return (f"[disk d]\npath = d.img\nsize = {size}\n{below}\n[crypt c]\n"
            f"on = {'f' if below else 'd'}\n{CHEAP * ('plain' not in keys)}{keys}\n"
            "[export e]\non = c\n[memory m]\nsize = 1M\n[export other]\non = m\n")


@pytest.fixture
def viola(viola):
    (viola.folder / "key").write_text(KEY)
    viola.image = viola.folder / "d.img"
    return viola


def written(viola, text=config()):
    viola.start(text).connect().pwrite(DATA, 0)
    viola.stop()


def holds_data(viola):
    return viola.connect().pread(len(DATA), 0) == DATA


def opens_with(image, passphrase):
    return not run(*CRYPTSETUP, "open", "--test-passphrase", "--key-file=-", image,
                   input=passphrase, expect=None).returncode


def told(viola, passphrase, *arguments, expect=0):
    return run(viola.programs / "violactl", "-c", viola.config, *arguments, input=passphrase,
               expect=expect)


def qemu_options(viola):
    return ["--object", f"secret,id=key,file={viola.folder}/key", "--image-opts",
            f"driver=luks,key-secret=key,file.filename={viola.image}"]


def test_it_makes_luks2_that_cryptsetup_accepts_and_no_plaintext_reaches_the_child(viola):
    client = viola.start(config()).connect()
    exercise(client, seed=1)
    client.pwrite(b"plain text " * 100000, 77)
    client.zero(MIB, 2 * MIB)
    assert client.get_size() == 8 * MIB and extents(client, 0, 8 * MIB) == [(8 * MIB, 0)]
    assert error_of(client.zero, MIB, 0, 16) == "ENOTSUP"
    contents = viola.image.read_bytes()
    assert b"plain text" not in contents and bytes(64) not in contents[16 * MIB:]
    assert KEY.encode() not in contents and KEY not in viola.log + json.dumps(viola.status())

    dump = json.loads(run(*CRYPTSETUP, "luksDump", "--dump-json-metadata", viola.image).stdout)
    assert (dump["segments"]["0"]["encryption"], dump["segments"]["0"]["sector_size"],
            dump["keyslots"]["0"]["key_size"]) == ("aes-xts-plain64", 4096, 64)
    assert opens_with(viola.image, KEY)


def test_fio_verifies_on_every_lane(viola):
    assert_fio_passes(viola.start(config(size="48M")).fio("--bsrange=512-1m", "--loops=2"))


@pytest.mark.also_unsanitized
def test_the_default_cost_is_argon2id_and_stays_out_of_the_daemon(viola):
    viola.start(config().replace(CHEAP, "pbkdf-iterations = 4\npbkdf-memory = 128M\n"))
    assert "argon2id" in run(*CRYPTSETUP, "luksDump", viola.image).stdout
    assert viola.node("c")["state"] == "ok" and (IS_SANITIZED or viola.memory("VmHWM") < 64 * MIB)


@pytest.mark.parametrize("name, bits", [
    ("aes-xts-plain64", 512), ("aes-cbc-plain", 128), ("aes-cbc-essiv:sha256", 256),
])
def test_qemu_and_viola_read_each_others_luks1(viola, name, bits):
    run("truncate", "-s", "8M", viola.image)
    run("cryptsetup", "luksFormat", "--type", "luks1", "-c", name, "-s", bits, *QUICK, viola.image,
        viola.folder / "key")
    run("qemu-io", *qemu_options(viola), "-c", "write -P 0x5a 1M 64k")
    header = viola.image.read_bytes()[:MIB]
    client = viola.start(config(size="8M")).connect()
    assert client.pread(64 * KIB, MIB) == b"Z" * 64 * KIB and viola.node("c")["format"] == "luks1"
    client.pwrite(b"\x33" * 5000, 512)
    assert viola.image.read_bytes()[:MIB] == header

    told(viola, "second", "add-key", "c")
    viola.stop()
    run("qemu-io", *qemu_options(viola), "-c", "read -P 0x33 512 5000")
    assert opens_with(viola.image, "second")


def test_it_opens_what_qemu_img_creates(viola):
    create = ["qemu-img", "create", "-f", "luks", *qemu_options(viola)[:2], "-o",
              "key-secret=key,iter-time=10", viola.image, "4M"]
    # qemu's own calibration fails now and then on a coarse CPU clock.
    assert any(not run(*create, expect=None).returncode for _ in range(20))
    run("qemu-io", *qemu_options(viola), "-c", "write -P 0x5a 0 4k")
    client = viola.start(config()).connect()
    assert client.get_size() == 4 * MIB and client.pread(4096, 0) == b"Z" * 4096


def test_a_locked_node_waits_while_the_rest_serves(viola):
    written(viola)
    viola.configure(config("") + "[pass p]\non = c\n").config.write_text(
        viola.config.read_text().replace("[export e]\non = c", "[export e]\non = p"))
    assert viola.start().export()["state"] == "locked" and viola.connect("other").pread(1, 0)
    assert "the key is wrong" in told(viola, "guess\n", "unlock", "c", expect=1).stderr
    assert "standard input" in told(viola, "", "unlock", "c", expect=1).stderr
    told(viola, KEY + "\n", "unlock", "e")
    assert holds_data(viola) and KEY not in viola.log and KEY.encode().hex() not in viola.log


def test_the_key_outlasts_a_restart_and_a_crash_but_not_a_stop_or_the_power(viola):
    written(viola)
    told(viola.configure(config("")).start(), KEY, "unlock", "c")
    client = viola.connect()
    viola.ctl("restart")
    assert client.pread(len(DATA), 0) == DATA
    viola.kill()
    assert holds_data(viola.start())
    for end in (viola.stop, viola.cut_power):
        end()
        assert viola.start().node("c")["state"] == "locked"
        told(viola, KEY, "unlock", "c")

    viola.configure("[disk d]\npath = d.img").ctl("apply")
    assert "is locked" in viola.configure(config("")).ctl("apply").stdout


@pytest.mark.parametrize("keys",
                         ["key-file = key", "key-file = key\nformat = plain\nhash = sha256"],
                         ids=["luks", "plain"])
@pytest.mark.parametrize("end", ["restart", "crash"])
def test_removing_the_key_file_locks_the_volume_in_the_next_process(viola, keys, end):
    written(viola, config(keys))
    key = viola.folder / "key"
    viola.start().ctl("restart")
    key.rename(viola.folder / "away")
    viola.configure(config(keys, below="[pass f]\non = d")).ctl("apply")
    assert holds_data(viola)
    if end == "restart":
        eventually(lambda: not viola.export()["clients"])
        viola.ctl("restart")
    else:
        viola.kill()
        viola.start()
    assert viola.node("c")["state"] == "locked"
    (viola.folder / "away").rename(key)
    viola.ctl("apply")
    assert holds_data(viola)


def test_a_restart_does_not_lock_a_volume_under_a_client(viola):
    written(viola)
    client = viola.start().connect()
    (viola.folder / "key").write_text("overwritten")
    assert "--force" in viola.ctl("restart", expect=1).stderr
    assert client.pread(len(DATA), 0) == DATA
    viola.ctl("restart", "--force")
    assert viola.node("c")["state"] == "locked"


def test_a_typed_passphrase_stands_in_for_an_absent_key_file_across_a_restart(viola):
    written(viola)
    (viola.folder / "key").unlink()
    told(viola.start(), KEY, "unlock", "c")
    viola.ctl("restart")
    assert holds_data(viola)


def test_a_systemd_credential_is_a_key(viola):
    written(viola)
    shutil.copy(viola.folder / "key", viola.folder / "c")
    for keys in ("", "credential = key"):
        viola.configure(config(keys))
        viola.start(env={**os.environ, "CREDENTIALS_DIRECTORY": viola.folder})
        assert holds_data(viola)
        viola.stop()


def allow_cores():
    resource.setrlimit(resource.RLIMIT_CORE, (resource.getrlimit(resource.RLIMIT_CORE)[1],) * 2)
    signal.signal(signal.SIGQUIT, signal.SIG_DFL)


@pytest.mark.also_unsanitized
def test_it_dumps_no_core_and_forgets_a_passphrase(viola):
    need(os.geteuid() == 0, "root, to read the daemon's memory")
    viola.start(config(), cwd=viola.folder, preexec_fn=allow_cores)
    told(viola, "another passphrase", "add-key", "c")
    memory = b"" if IS_SANITIZED else viola.writable_memory()
    process, viola.process = viola.process, None
    process.send_signal(signal.SIGQUIT)
    status = os.waitpid(process.pid, 0)[1]
    assert os.WIFSIGNALED(status) and not os.WCOREDUMP(status)
    for secret in (KEY.encode(), b"another passphrase"):
        assert secret not in memory and secret.hex().encode() not in memory


def set_cipher(image, name):
    run("cryptsetup", "luksFormat", "--type", "luks1", *QUICK, image, image.with_name("key"))
    overwrite(image, 8, name.ljust(32, b"\0"))


@pytest.mark.slow
@pytest.mark.parametrize("spoil, state, cause", [
    (lambda v: (v.folder / "key").write_text("wrong"), "locked", "the key is wrong"),
    (lambda v: (v.folder / "key").write_text(KEY + "\n"), "locked", "ends in a newline"),
    (lambda v: (v.folder / "key").unlink(), "locked", "cannot use the key file"),
    (lambda v: overwrite(v.image, 0, bytes(4096)), "degraded", "primary LUKS header is damaged"),
    (lambda v: overwrite(v.image, 20 * KIB, b"x"), "degraded", "secondary LUKS header is damaged"),
    (lambda v: [overwrite(v.image, at * KIB, b"x") for at in (4, 20)], "failed", "in every copy"),
    (lambda v: set_cipher(v.image, b"serpent"), "failed", "serpent-xts-plain64"),
    (lambda v: v.configure(config("key-file = key\nsector-size = 512")), "failed", "differ"),
])
def test_what_is_wrong_is_named_and_nothing_is_written(viola, spoil, state, cause):
    written(viola)
    spoil(viola)
    viola.forget_last_good_config()
    before = digests(viola.folder)
    node = viola.start().node("c")
    assert node["state"] == state and cause in node["reason"]
    assert state != "degraded" or holds_data(viola)
    viola.stop()
    assert digests(viola.folder) == before


def test_keys_come_and_go_online_but_never_the_last(viola):
    written(viola)
    overwrite(viola.image, 0, bytes(4096))
    assert "last key" in viola.start().ctl("remove-key", "c", viola.folder / "key", expect=1).stderr
    told(viola, "second\n", "add-key", "c")
    (viola.folder / "third").touch(0o600)
    (viola.folder / "third").write_bytes(b"\0binary\n")
    viola.ctl("add-key", "c", viola.folder / "third")
    assert (viola.node("c")["key-slots"], viola.node("c")["state"]) == (3, "ok")
    assert "wrong" in told(viola, "fourth", "remove-key", "c", expect=1).stderr
    told(viola, KEY, "remove-key", "c")
    viola.ctl("remove-key", "c", "slot=1")
    assert [opens_with(viola.image, key) for key in (KEY, "second", "\0binary\n")] == [0, 0, 1]
    assert holds_data(viola)


@pytest.mark.slow
@pytest.mark.parametrize("version", ["luks1", "luks2"])
@pytest.mark.parametrize("verb", ["add-key", "remove-key"])
def test_a_power_cut_at_any_point_of_a_key_change_keeps_the_other_key(viola, verb, version):
    def fused(after):
        return config(below=f"[fuse f]\non = d\nafter = {after}")

    run("truncate", "-s", "24M", viola.image)
    run("cryptsetup", "luksFormat", "--type", version, *QUICK, viola.image, viola.folder / "key")
    viola.start(fused(0)).connect().pwrite(DATA, 0)
    told(viola, "second", "add-key", "c")
    viola.stop()
    original = viola.image.read_bytes()
    for after in range(1, 99):
        viola.image.write_bytes(original)
        result = told(viola.configure(fused(after)).start(), "second", verb, "c", expect=None)
        viola.process.kill()
        viola.process.wait()
        shutil.rmtree(viola.folder / "run")
        assert holds_data(viola.configure(fused(0)).start())
        viola.stop()
        if not result.returncode:
            break
    assert 3 < after < 98 and opens_with(viola.image, "second") == (verb == "add-key")


@pytest.mark.slow
@pytest.mark.parametrize("starts", [1, 2])
def test_a_header_that_power_cuts_leave_half_rewritten_mends_itself(viola, starts):
    """A new node changes the header's graph, so the start writes both copies."""
    def fused(after):
        return config(below=f"[pass new]\non = d\n[fuse f]\non = new\nafter = {after}")

    def is_over():
        return viola.process.poll() or not viola.ctl("wait", "c", expect=None).returncode

    written(viola)
    original = viola.image.read_bytes()
    for after in range(1, 99):
        viola.image.write_bytes(original)
        for _ in range(starts):
            viola.configure(fused(after)).launch()
            eventually(is_over)
            viola.process.kill()
            viola.process.wait()
            shutil.rmtree(viola.folder / "run")
        copies = viola.image.read_bytes()[:32 * KIB]
        viola.configure(fused(0)).start().ctl("wait", "c")
        assert viola.node("c")["state"] == "ok" and holds_data(viola)
        viola.stop()
        if b"new" in copies[:16 * KIB] and copies[16:24] == copies[16 * KIB:][16:24]:
            break
    assert 6 < after < 98 and opens_with(viola.image, KEY)


@pytest.mark.slow
def test_an_init_cut_off_at_any_point_can_be_repeated(viola):
    for after in (2, 4, 60, *range(140, 156)):
        viola.image.unlink(missing_ok=True)
        viola.configure(config(below=f"[fuse f]\non = d\nafter = {after}")).ctl("init", expect=None)
        viola.configure(config() + "[checksum sum]\non = c\n").config.write_text(
            viola.config.read_text().replace("[export e]\non = c", "[export e]\non = sum"))
        viola.ctl("init")
        viola.start().ctl("wait", "c")
        assert viola.export()["state"] == "ok"
        viola.stop()


def test_init_formats_only_what_is_blank(viola):
    written(viola)
    before = digests(viola.folder)
    viola.ctl("init", "--force", "c")
    (viola.folder / "key").write_text("new")
    viola.ctl("init")
    assert digests(viola.folder) == before
    assert "formatted" in viola.ctl("init", "--force", "c").stdout
    viola.image.write_bytes(b"x" + bytes(24 * MIB - 1))
    assert "not blank" in viola.ctl("init", expect=1).stderr


def test_a_stack_on_a_fresh_volume_is_blank_and_scan_finds_it_through_the_header(viola, new_daemon):
    stack = ("[slice s]\non = c\noffset = 3M\nsize = 6M\n[checksum sum]\non = s\n"
             "[export e]\non = sum\n")
    written(viola, config(size="32M").replace("[export e]\non = c\n", stack))
    viola.start().configure(viola.config.read_text().partition("[memory")[0] + "default = yes")
    viola.ctl("apply")
    viola.ctl("wait", "c")
    viola.stop()

    elsewhere = new_daemon()
    image, key = (path.rename(elsewhere.folder / f"moved-{path.name}")
                  for path in (viola.image, viola.folder / "key"))
    found = elsewhere.ctl("scan", "--key-file", key, image).stdout
    assert "default = yes" in found and holds_data(elsewhere.configure(found).start())


def test_a_detached_header_leaves_the_child_all_data(viola):
    header = "[disk h]\npath = h.img\nsize = 16M"
    written(viola, config("key-file = key\nheader = h", "4M") + header)
    assert holds_data(viola.start()) and viola.node("c")["size"] == 4 * MIB
    assert b"LUKS" not in viola.image.read_bytes() and opens_with(viola.folder / "h.img", KEY)


def test_trim_passes_down_only_with_discard_and_the_volume_grows(viola):
    client = viola.start(config()).connect()
    client.pwrite(DATA, 4 * MIB)
    client.trim(len(DATA), 4 * MIB)
    assert client.pread(len(DATA), 4 * MIB) == DATA
    viola.configure(config("key-file = key\ndiscard = yes", "32M")).ctl("apply")
    client.trim(len(DATA), 4 * MIB)
    assert viola.image.read_bytes()[20 * MIB:][:len(DATA)] == bytes(len(DATA))
    assert bytes(64) not in client.pread(len(DATA), 4 * MIB)
    assert viola.connect().get_size() == 16 * MIB


def test_another_plain_key_is_other_data(viola):
    plain = config("format = plain\nhash = sha256\nkey-file = key", "1M")
    client = viola.start(plain).connect()
    client.pwrite(DATA, 0)
    (viola.folder / "other").touch(0o600)
    (viola.folder / "other").write_text("other")
    viola.configure(plain.replace("= key", "= other")).ctl("apply", expect=1)
    assert client.pread(len(DATA), 0) == DATA


@pytest.mark.parametrize("keys, cause", [
    ("format = plain\ncipher = des-cbc-plain", "'allow-weak = yes' permits it"),
    ("cipher = twofish-xts-plain64", "unsupported"),
    ("key-size = 384", "a key of 384 bits"),
    ("hash = sha1", "only for 'format = plain'"),
    ("key-file = key\ncredential = key", "either"),
])
def test_wrong_keys_are_config_errors(viola, keys, cause):
    assert cause in viola.configure(config(keys)).ctl("check", expect=2).stderr


def test_plaintext_metadata_beside_a_cipher_is_refused(viola):
    written(viola)
    above = "[checksum sum]\non = c\nmetadata = x\n[disk x]\npath = x.img\nsize = 8M\n"
    viola.configure(config().replace("[export e]\non = c\n", above))
    assert "would reach 'x' as plain text" in viola.ctl("check", expect=2).stderr


def test_a_header_that_cannot_be_read_is_no_wrong_key(viola):
    written(viola)
    before = digests(viola.folder)
    viola.configure(config(below="[fault f]\non = d\nkind = read-error\noffset = 40K\nlength = 1"))
    assert "cannot be read" in viola.ctl("init", "--force", "c", expect=1).stderr
    assert viola.start().node("c")["state"] == "failed" and digests(viola.folder) == before


def test_a_change_that_fails_leaves_the_volume_unlocked_and_whole(viola):
    written(viola)
    told(viola.configure(config("")).start(), KEY, "unlock", "c")
    client = viola.connect()
    viola.configure(config() + "[slice late]\non = m\noffset = 2M\nread-only = yes\n"
                    "allow-stale = yes\n").ctl("apply", expect=1)
    (viola.folder / "key").write_text("not added yet")
    viola.configure(config()).ctl("init", "--force", "c", expect=1)
    assert client.pread(len(DATA), 0) == DATA and opens_with(viola.image, KEY)


def test_a_kept_key_goes_with_its_disk_and_its_node(viola):
    plain = config("format = plain\nhash = sha256", "1M")
    told(viola.start(plain), KEY, "unlock", "c")
    shutil.copy(viola.image, viola.folder / "other.img")
    moved = viola.configure(plain.replace("d.img", "other.img")).ctl("apply", expect=1)
    assert "has no key" in moved.stderr
    viola.configure("").ctl("restart")
    viola.configure(plain).ctl("restart")
    assert viola.node("c")["state"] == "locked"


def test_an_unfinished_format_does_not_excuse_what_came_after(viola):
    viola.configure(config(below="[fuse f]\non = d\nafter = 9")).ctl("init", expect=None)
    overwrite(viola.image, 4096, b"\xfc\x4e\x2b\xa9\1".ljust(144, b"\0") + b"\x08" + bytes(4000))
    assert "an md member" in viola.configure(config()).ctl("init", expect=1).stderr


def test_a_volume_whose_disk_has_been_partitioned_is_not_served_from_its_second_header(viola):
    written(viola)
    run("sfdisk", "--wipe", "never", viola.image, input="label: dos\n,")
    before = digests(viola.folder)
    node = viola.start().node("c")
    assert node["state"] == "failed" and "ambiguous signatures" in node["reason"]
    viola.stop()
    assert digests(viola.folder) == before
