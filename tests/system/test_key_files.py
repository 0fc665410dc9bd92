"""A key is read whole, from whoever gives it, or is refused before anything depends on it."""

import os
import subprocess
import time

import pytest

from support import BUILD, run
from support.pki import Authority, add_keys

DISK = "[disk d]\npath = d.img\nsize = 24M\n"
CRYPT = DISK + ("[crypt c]\non = d\npbkdf = pbkdf2\npbkdf-iterations = 1000\n{}\n"
                "[export e]\non = c\n")
USERS = {
    "crypt": (CRYPT.format("key-file = KEY"), ""),
    "checksum": (DISK + "[checksum c]\non = d\nhash = blake2b\nkey-file = KEY\n", ""),
    "tls-psk": (DISK, "tls-psk = KEY"),
    "uri": ("[nbd n]\nuri = nbds+unix:///e?socket=far.sock&tls-psk-file=KEY\n", ""),
}


@pytest.fixture
def serving(viola):
    (viola.folder / "key").write_text("first")
    (viola.folder / "input").write_text("the daemon's own input")
    with (viola.folder / "input").open() as file:
        return viola.start(CRYPT.format("key-file = key"), stdin=file)


@pytest.mark.parametrize("path", ["fifo", "/dev/stdin", "link"])
@pytest.mark.parametrize("user", USERS)
def test_a_config_cannot_take_a_key_from_a_pipe(viola, user, path):
    os.mkfifo(viola.folder / "fifo")
    (viola.folder / "link").symlink_to("/dev/fd/0")
    viola.configure(*(text.replace("KEY", path) for text in USERS[user]))
    with viola.config.open() as regular_file:
        result = run(BUILD / "violactl", "-c", viola.config, "init", expect=2, stdin=regular_file)
    assert "must be a regular file" in result.stderr and not (viola.folder / "d.img").exists()


def test_a_pipe_in_tls_dir_does_not_hang_the_start(viola):
    (viola.folder / "tls").mkdir()
    os.mkfifo(viola.folder / "tls/server-cert.pem")
    viola.configure(DISK, "tls-dir = tls")
    assert "is a pipe" in run(BUILD / "violad", "-c", viola.config, expect=2).stderr


@pytest.mark.parametrize("verb", ["add-key", "remove-key"])
def test_a_verb_never_takes_the_daemons_own_input_for_a_key(serving, verb):
    assert "from standard input" in serving.ctl(verb, "c", "/dev/stdin", expect=1).stderr
    assert serving.node("c")["key-slots"] == 1


def test_attach_refuses_a_key_from_a_pipe(serving):
    uri = "nbds+unix:///e?socket=far.sock&tls-psk-file=%2Fdev/stdin"
    assert "must be a regular file" in serving.ctl("attach", uri, expect=2).stderr


def test_a_slow_pipe_that_does_not_block_gives_the_whole_passphrase(serving):
    reader, writer = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    os.write(writer, b"sec")
    adding = subprocess.Popen([BUILD / "violactl", "-c", serving.config, "add-key", "c"],
                              stdin=reader)
    time.sleep(1)
    os.write(writer, b"ond")
    os.close(writer)
    os.close(reader)
    assert adding.wait() == 0
    serving.stop()
    (serving.folder / "key").write_text("second")
    assert serving.start().node("c")["state"] == "ok"


def follow(advice):
    run("sh", "-c", advice.rpartition("; run: ")[2])


def exposed(path, mode=0o644):
    path.write_text("key")
    path.chmod(mode)
    return path


@pytest.mark.parametrize("mode", [0o644, 0o640])
@pytest.mark.parametrize("text", [
    USERS["crypt"][0], USERS["checksum"][0],
    DISK + "[crypt c]\non = d\nformat = plain\nhash = sha256\nkey-file = KEY\n",
], ids=["luks", "checksum", "plain"])
def test_init_refuses_a_key_that_others_can_read_but_a_start_does_not(viola, text, mode):
    key = exposed(viola.folder / "bob's $key", mode)
    follow(viola.configure(text.replace("KEY", key.name)).ctl("init", expect=1).stderr)
    viola.ctl("init")
    key.chmod(mode)
    assert viola.start().node("c")["state"] == "ok"


def test_add_key_refuses_a_key_that_others_can_read(serving):
    key = exposed(serving.folder / "second")
    follow(serving.ctl("add-key", "c", key, expect=1).stderr)
    assert serving.node("c")["key-slots"] == 1
    serving.ctl("add-key", "c", key)
    key.chmod(0o644)
    serving.ctl("remove-key", "c", key)


def test_plan_refuses_a_key_that_others_can_read(viola):
    run("truncate", "-s", "1G", viola.folder / "d.img")
    plan = ["plan", "--disks", viola.folder / "d.img", "--encrypt", exposed(viola.folder / "k")]
    follow(viola.configure("").ctl(*plan, expect=1).stderr)
    viola.ctl(*plan)


@pytest.mark.parametrize("keys, path", [
    ("tls-psk = psk", "psk"),
    ("tls-dir = pki", "pki/server-key.pem"),
    ("[nbd n]\nuri = nbds+unix://a@/e?socket=far.sock&tls-psk-file=psk", "psk"),
    ("[nbd n]\nuri = nbds+unix:///e?socket=far.sock&tls-certificates=ca/a", "ca/a/client-key.pem"),
    ("[cluster c]\netcd = https://localhost:1\ntls-dir = ca/a\nhost = a", "ca/a/client-key.pem"),
], ids=["psk", "server", "sink psk", "sink certificate", "etcd"])
def test_a_tls_key_may_be_shared_with_a_group_but_not_with_everyone(viola, keys, path):
    authority = Authority(viola.folder / "ca")
    authority.server(viola.folder / "pki")
    authority.client("a")
    add_keys(viola.folder / "psk", "a")
    (viola.folder / path).chmod(0o644)
    follow(run(BUILD / "violad", "-c", viola.configure("", keys).config, expect=2).stderr)
    assert (viola.folder / path).stat().st_mode & 0o777 == 0o640
    viola.start()
