"""A key is read whole, from whoever gives it, or is refused before anything depends on it."""

import os
import subprocess
import time

import pytest

from support import BUILD, run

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
