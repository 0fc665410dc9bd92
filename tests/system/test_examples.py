"""Each config that Viola ships or plans works for its own clients, and for nobody else."""

import json
import os
import pwd
import re
import stat
import subprocess

import pytest

from support import ROOT, eventually, need, run, wire
from support.daemon import free_port
from support.host import Host
from support.peers import from_address, local, over_tls
from support.pki import Authority, add_keys
from support.views import as_csv, make_image, orders

NOBODY = pwd.getpwnam("nobody").pw_uid
CONFIGS = sorted(path.name for path in (ROOT / "conf").glob("*.conf"))
PLANS = {
    "disk": "--disks /srv/a=256M",
    "log": "--disks /srv/a=256M /srv/b=256M /srv/c=256M",
    "array": "--layout raid --disks /srv/a=256M /srv/b=256M /srv/c=256M",
    "volumes": "--disks /srv/a=256M --volume db=4M --volume web=4M",
    "snapshots": "--disks /srv/a=256M --snapshots --volume db=4M",
    "encrypted": "--disks /srv/a=256M --encrypt /etc/viola/demo.key",
    "cached": "--disks /srv/a=256M --fast /srv/b=128M",
}


@pytest.fixture
def host(new_folder, cleanup):
    need(os.geteuid() == 0, "root, to connect as another user")
    made = Host(new_folder(), cleanup)
    made.folder.chmod(0o755)
    made.authority = Authority(made.folder / "ca")
    made.authority.server(made.folder / "etc/pki")
    add_keys(made.folder / "etc/keys.psk", "web", "db")
    (made.folder / "etc/demo.key").touch(0o600)
    (made.folder / "etc/demo.key").write_text("key")
    return made


def with_local_servers(text, folder, storage, cleanup):
    """Points the cluster at one etcd and one storage server on this host."""
    client, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    etcd = subprocess.Popen(
        ["etcd", "--data-dir", folder / "etcd", "--listen-client-urls", client,
         "--advertise-client-urls", client, "--listen-peer-urls", peer,
         "--initial-advertise-peer-urls", peer, "--initial-cluster", f"default={peer}"],
        stderr=subprocess.DEVNULL)
    cleanup.callback(etcd.wait)
    cleanup.callback(etcd.kill)
    names = re.findall(r"\[nbd (\S+)]", text)
    storage.start("".join(f"[disk {name}]\npath = {name}.img\nsize = 128M\n"
                          f"[export {name}]\non = {name}\n" for name in names))
    eventually(lambda: not run("etcdctl", "--endpoints", client, "endpoint", "health", expect=None,
                               env={**os.environ, "ETCDCTL_API": "3"}).returncode)
    text = re.sub(r"etcd = .*\ntls-dir = .*", f"etcd = {client}", text).replace("100G", "8M")
    return re.sub(r"(\[nbd (\S+)]\nuri = ).*", lambda node: node[1] + storage.uri(node[2]), text)


def start(host, text):
    """Adds the kind of listener that the config lacks, so that both are tried."""
    text = text.replace("device = auto", "")
    text = text if "[daemon]" in text else "[daemon]\n" + text
    for kind, address in ("unix", "/run/viola/nbd.sock"), ("tcp", "*:10809"):
        if f"listen = {kind}:" not in text:
            text = text.replace("[daemon]", f"[daemon]\nlisten = {kind}:{address}")
    text = host.localize(text).replace("tcp:localhost", "tcp:127.0.0.1")
    host.config.write_text(text)
    host.sh("systemctl start viola; violactl init" if "[cluster" in text
            else "violactl init; systemctl start viola")
    return int(re.search(r"listen = tcp:.*:(\d+)", text)[1])


def rightful_client(host, text, name):
    lines = re.search(rf"\[export {name.split('/')[0]}]([^[]*)", text)[1]
    who = re.search(r"allow = (cert|psk):(\S+)", lines)
    if not who:
        return host.connect(name)
    if who[1] == "psk":
        return over_tls(host, name, keys=host.folder / "etc/keys.psk", identity=who[2])
    return over_tls(host, name, host.authority.client(who[2]))


def strangers(host, text, port):
    """They get as far as they can without credentials."""
    peers = [local(host, NOBODY), from_address("127.0.0.1", port, NOBODY)]
    if not re.search(r"(?m)^tls-", text):
        return peers
    peers.append(from_address("127.0.0.1", port))
    if "tls-dir" in text and "tls-verify-peer" not in text:
        peers += [local(host, NOBODY).start_tls(), from_address("127.0.0.1", port).start_tls()]
    return peers


@pytest.mark.parametrize("name", [*CONFIGS, *PLANS])
def test_a_stranger_reads_nothing(host, new_daemon, cleanup, name):
    if name in PLANS:
        text = host.sh(f"violactl plan {PLANS[name]}").stdout.replace(f"{host.folder}/srv", "/srv")
    else:
        text = (ROOT / "conf" / name).read_text()
    if "[view" in text:
        make_image(host.folder, {"data/orders.csv": as_csv(orders(9))}, name="by-id/ext4")
    if "[cluster main]" in text:
        text = with_local_servers(text, host.folder, new_daemon(), cleanup)
    port = start(host, text)
    if name == "snapshots":
        host.ctl("snapshot", "tank/db@monday")

    names = [f"{entry['name']}/{volume}" if volume else entry["name"]
             for entry in json.loads(host.ctl("--json", "access").stdout)["exports"]
             for volume in entry.get("volumes", [""])]
    assert names
    for export in names:
        client = rightful_client(host, text, export)
        assert len(client.pread(1, 0)) == 1
        client.shutdown()

    with pytest.raises(PermissionError):
        local(host, NOBODY)
    for folder in "run", "state", "srv":
        for path in (host.folder / folder).rglob("*"):
            assert path.is_dir() or not path.stat().st_mode & stat.S_IRWXO, path
    # Another export's `user:` line would open the socket so.
    host.socket.chmod(0o666)
    for stranger in strangers(host, text, port):
        assert stranger.names() == []
        assert all(stranger.try_go(export)[0] != wire.ACK for export in ["", *names])
    host.end()
    (host.folder / "pid").unlink()
