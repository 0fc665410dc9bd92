"""`violactl restart` does not let the defaults of an upgrade from 0.1.0 lock a client out.

Set VIOLA_PREVIOUS_BUILD to a build of 0.1.0 to start from that. Otherwise today's daemon stands in:
its exports are open by name, and its demands are made to look as those of 0.1.0 do.
"""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest

from support import BUILD, need, wire
from support.daemon import free_port
from support.peers import from_address, local
from support.pki import Authority

PREVIOUS = os.environ.get("VIOLA_PREVIOUS_BUILD")
DISK = "[disk d]\npath = d.img\nsize = 16M\n"
POOL = DISK + "[pool p]\non = d\nvolume = v 1M\n"
A, B = "127.0.0.2", "127.0.0.3"

STAND_IN = f"""#!{sys.executable} -S
import os, sys
for name in os.listdir("/proc/self/fd") if "--trial" in sys.argv else []:
    if "viola handover" in os.path.realpath("/proc/self/fd/" + name):
        demands = os.pread(int(name), 2**20, 0)
        os.pwrite(int(name), demands.replace(b'by-default":true', b'by-default":null'), 0)
os.execv(sys.argv[0] + ".real", sys.argv)
"""


def install(build, folder):
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(Path(build) / "layers", folder / "layers")
    for name in "violad", "violactl":
        shutil.copy(Path(build) / name, folder)


@pytest.fixture
def upgrading(viola):
    """Gives a running daemon of the previous version, with the new programs installed over it."""
    def start(text, daemon=""):
        viola.port, viola.programs = free_port(), viola.folder / "bin"
        daemon += f"\nlisten = unix:run/nbd.sock\nlisten = tcp:127.0.0.1:{viola.port}"
        install(PREVIOUS or BUILD, viola.programs)
        opened = re.sub(r"(\[export \w+\]\n)(?!allow)", r"\1allow = anyone\n", text)
        opened = opened.replace("device = auto", "")  # In 0.1.0 a device holds nothing.
        viola.start(text if PREVIOUS else opened, daemon).configure(text, daemon)
        install(BUILD, viola.programs)
        if not PREVIOUS:
            program = viola.programs / "violad"
            program.rename(program.with_suffix(".real"))
            program.write_text(STAND_IN)
            program.chmod(0o755)
        return viola

    return start


def stranger(viola, source="127.0.0.1"):
    """Over loopback, a socket's owner is the user who made it."""
    need(os.geteuid() == 0, "root, to connect as another user")
    os.seteuid(5000)
    try:
        return from_address(source, viola.port)
    finally:
        os.seteuid(0)


def refusal(viola):
    return viola.ctl("restart", expect=1).stderr


def paste(viola, text):
    """Follows the advice. The previous version must take it too."""
    config = viola.config.read_text()
    for lines, section in re.findall(r"so add (.*?) to (\[export \w+\])", text):
        config = config.replace(section, "\n".join([section, *re.findall("'(.*?)'", lines)]))
    viola.config.write_text(config)
    viola.ctl("apply")


def test_a_local_user_is_named_and_the_lines_keep_every_client(upgrading):
    viola = upgrading(DISK + "[export e]\non = d\n")
    clients = [stranger(viola).go(), local(viola).go()]
    text = refusal(viola)
    assert "127.0.0.1 would lose access to export 'e'" in text and clients[0].write() == 0
    paste(viola, text)
    viola.ctl("restart")
    assert all(client.write() == 0 for client in clients)


def test_force_goes_ahead(upgrading):
    viola = upgrading(DISK + "[export e]\non = d\n")
    client = stranger(viola).go()
    viola.ctl("restart", "--force")
    assert client.is_closed()


def test_clients_that_the_defaults_admit_need_nothing(upgrading):
    viola = upgrading(DISK + f"[export e]\non = d\n[null n]\nsize = 1M\n[export f]\nallow = {A}\n"
                      "on = n\n")
    clients = [from_address("127.0.0.1", viola.port).go(), local(viola).go(),
               stranger(viola, A).go("f"), stranger(viola, A).go("f")]
    viola.ctl("restart")
    assert all(client.write() == 0 for client in clients)


def test_an_edit_that_takes_access_away_needs_no_force(upgrading):
    viola = upgrading(DISK + "[export e]\non = d\n")
    kept, dropped = stranger(viola, A).go(), stranger(viola, B).go()
    viola.config.write_text(viola.config.read_text().replace("on = d", f"on = d\nallow = {A}"))
    viola.ctl("restart")
    assert kept.write() == 0 and dropped.is_closed()


def test_two_writing_hosts_are_named(upgrading):
    viola = upgrading(DISK + "[export e]\nallow = 127.0.0.0/8\non = d\n")
    clients = [from_address(host, viola.port).go() for host in (A, B)]
    text = refusal(viola)
    assert A in text and B in text and "allow" not in text
    paste(viola, text)
    viola.ctl("restart")
    assert all(client.write() == 0 for client in clients)


def test_writers_on_two_exports_of_a_node_are_named(upgrading):
    viola = upgrading(DISK + f"[export e]\nallow = {A}\non = d\n[export f]\nallow = {B}\non = d\n")
    clients = [from_address(A, viola.port).go(), from_address(B, viola.port).go("f")]
    paste(viola, refusal(viola))
    viola.ctl("restart")
    assert all(client.write() == 0 for client in clients)


def test_a_reader_beside_the_writer_needs_nothing(upgrading):
    viola = upgrading(DISK + f"[export e]\nallow = {A}\nallow = {B} ro\non = d\n")
    reader, writer = (from_address(host, viola.port).go() for host in (B, A))
    viola.ctl("restart")
    assert writer.write() == 0 and reader.write() == wire.EPERM


@pytest.mark.parametrize("volume", ["v@s", "c"])
def test_a_client_of_a_wildcard_is_named(upgrading, volume):
    viola = upgrading(POOL + f"[export e]\nallow = {A}\non = p/v\n[export all]\non = p/*\n")
    viola.ctl("snapshot", "p/v@s")
    viola.ctl("clone", "p/v@s", "p/c")
    client = local(viola).go(f"all/{volume}")
    text = refusal(viola)
    assert f"a client on a Unix socket would lose access to export 'all/{volume}'" in text
    paste(viola, text)
    viola.ctl("restart")
    assert client.read(0, 4) == bytes(4)


@pytest.mark.parametrize("verifies", [False, True])
def test_a_tls_client_is_named_unless_it_must_have_a_certificate(upgrading, viola, verifies):
    authority = Authority(viola.folder / "ca")
    authority.server(viola.folder / "pki")
    upgrading(DISK + "[export e]\non = d\n", "tls-dir = pki" + "\ntls-verify-peer = yes" * verifies)

    def connect():
        return from_address(A, viola.port).start_tls(verifies and authority.client("one")).go()

    client = connect()
    if not verifies:
        paste(viola, refusal(viola))
    viola.ctl("restart")
    assert client.is_closed() and connect().write() == 0


def test_a_connected_writer_holds_its_export_after_the_upgrade(upgrading):
    viola = upgrading(DISK + "[export e]\nallow = 127.0.0.0/8\non = d\n")
    holder = from_address(A, viola.port).go()
    assert holder.write() == 0
    viola.ctl("restart")
    assert from_address(B, viola.port).go().write() == wire.EPERM and holder.write() == 0


def test_a_remote_writer_beside_a_device_is_named(upgrading):
    need(not os.path.exists("/sys/module/nbd"), "a kernel that will not attach the device")
    viola = upgrading(DISK + f"[export e]\nallow = {A}\non = d\n"
                      "[export own]\nallow = user:0\non = d\ndevice = auto\n")
    client = from_address(A, viola.port).go()
    text = refusal(viola)
    assert f"{A} and the server's own device" in text
    paste(viola, text)
    viola.ctl("restart")
    assert client.write() == 0
