"""The shared config, handovers, restarts and fence commands."""

import pytest

from support import eventually
from support.cluster import witnessed
from support.daemon import error_of
from support.network import CORE, Etcd
from support.pki import Authority
from support.remote import Nbdkit


@pytest.fixture
def storage(new_storage):
    return new_storage()


def plain(storage, name="e"):
    return f"[nbd s{name}]\nuri = {storage.url}/{name}\n[export {name}]\non = s{name}\n"


def pooled(storage):
    return (f"[nbd s]\nuri = {storage.url}/e\n[pool tank]\non = s\nvolume = db 8M\n"
            "[export e]\non = tank/db\n")


@pytest.fixture
def cluster(storage, new_cluster):
    return new_cluster(lease="30s").start(pooled(storage))


def test_status_shows_members_owners_and_epochs(cluster):
    status = cluster.b.status()
    assert sorted(member["host"] for member in status["cluster"]["members"]) == ["a", "b"]
    (hierarchy,) = status["cluster"]["hierarchies"]
    assert (hierarchy["name"], hierarchy["owner"]) == ("tank", "a")
    assert cluster.a.node("s")["epoch"] == hierarchy["epoch"] > 0
    assert (status["exports"][0]["state"], status["exports"][0]["reason"]) == (
        "standby", "host 'a' owns it")
    assert f"tank is on a  epoch {hierarchy['epoch']}" in cluster.b.ctl("status").stdout
    assert "host 'a' owns it" in cluster.b.ctl("snapshot", "tank/db@x", expect=1).stderr


def test_a_handover_goes_both_ways_under_load(cluster):
    epochs = []
    with witnessed(cluster) as witness:
        for asker, node, target in [("a", "tank", "b"), ("a", "e", "a"), ("b", "tank/db", "b")]:
            cluster.hosts[asker].ctl("handover", node, target)
            assert cluster.serves(target)
            epochs.append(cluster.hosts[target].node("tank")["epoch"])
            witness.await_writes()
        cluster.a.ctl("handover", "tank", "b")
        assert cluster.b.node("tank")["epoch"] == epochs[-1] and epochs == sorted(set(epochs))
        assert "no host 'bb' now; did you mean" in cluster.a.ctl(
            "handover", "tank", "bb", expect=1).stderr


def test_a_host_that_stops_hands_over_at_once(cluster):
    with witnessed(cluster):
        cluster.a.stop()
        eventually(lambda: cluster.serves("b"), 15)


def test_a_restart_or_a_crash_keeps_the_epoch(cluster):
    client, epoch = cluster.a.connect(), cluster.a.node("tank")["epoch"]
    client.pwrite(b"before", 0)
    cluster.configure("a").ctl("restart")
    assert client.pread(6, 0) == b"before"
    cluster.a.kill()
    cluster.launch("a")
    assert cluster.owner() == "a" and cluster.a.node("tank")["epoch"] == epoch


def test_every_write_is_durable_before_its_reply(storage, cluster):
    cluster.a.connect().pwrite(b"no flush", 0)
    assert cluster.a.node("s")["unflushed"] == 0


def test_any_host_changes_the_config_and_an_old_file_does_not_undo_that(storage, cluster):
    both = cluster.b.ctl("config").stdout + plain(storage, "f")
    assert "[cluster" not in both and "[daemon" not in both
    assert "publish" in cluster.configure("b", both).ctl("apply", "--dry-run").stdout
    assert len(cluster.a.status()["exports"]) == 1
    cluster.b.ctl("apply")
    assert cluster.owner("f") == "b" and cluster.a.export("f")["state"] == "standby"
    assert "host 'b' has published a later config" in cluster.a.ctl("apply").stdout
    assert cluster.serves("b", "f")
    cluster.configure("b", pooled(storage)).ctl("apply")
    assert len(cluster.a.status()["exports"]) == 1
    eventually(lambda: storage.export("f")["clients"] == 0)


def test_a_config_that_the_owner_refuses_is_taken_back(storage, cluster):
    client = cluster.a.connect()
    cluster.configure("b", pooled(storage).replace("[export e]", "[export other]"))
    refusal = cluster.b.ctl("apply", expect=1).stderr
    assert "host 'a' refuses it" in refusal and "back on the config before" in refusal
    assert [each["name"] for each in cluster.b.status()["exports"]] == ["e"]
    client.pwrite(b"still here", 0)
    cluster.b.ctl("apply", "--force")
    assert error_of(client.pread, 1, 0) and cluster.a.connect("other").pread(5, 0) == b"still"


def test_a_hierarchy_gains_a_sink_and_two_owners_are_not_joined(storage, cluster):
    cluster.configure("b", pooled(storage) + plain(storage, "f")).ctl("apply")
    joined = pooled(storage).replace("on = s\n", "on = s sf\n") + f"[nbd sf]\nuri = {storage.url}/f"
    refusal = cluster.configure("a", joined).ctl("init", expect=1).stderr
    assert "would be in one hierarchy" in refusal
    client, size = cluster.a.connect(), cluster.a.node("tank")["free"]
    cluster.a.ctl("handover", "sf", "a")
    cluster.a.ctl("init")
    eventually(lambda: cluster.a.node("tank")["free"] > size)
    client.pwrite(b"grown", 0)
    cluster.a.ctl("handover", "tank", "b")
    assert cluster.b.connect().pread(5, 0) == b"grown"


def test_outsiders_cannot_write_and_another_cluster_is_refused(storage, cluster, new_cluster):
    assert storage.connect().is_read_only()
    rival = new_cluster(lease="30s")
    rival.configure("a", plain(storage))
    assert "belongs to another cluster" in rival.launch("a").ctl("init", expect=1).stderr
    for host in cluster.hosts.values():
        host.stop()
    assert not storage.connect().is_read_only()
    storage.ctl("unfence", "e")
    rival.a.ctl("apply")
    assert rival.owner() == "a"


def test_a_server_with_a_damaged_epoch_takes_no_owner(storage, cluster):
    old, new = cluster.owner_and_other()
    note, = (storage.folder / "state").rglob("epoch+*")
    note.write_text("{")
    cluster.hosts[old].stop()
    eventually(lambda: "recorded epoch is damaged" in storage.log)
    assert not cluster.serves(new)
    storage.ctl("unfence", "e")
    assert cluster.owner() == new


def test_two_daemons_cannot_be_one_host(cluster, new_daemon):
    twin = new_daemon().configure("", f"{cluster.section}\nhost = a")
    twin.start(wrapper=cluster.network.inside("b"))
    eventually(lambda: "another daemon is host 'a'" in twin.status()["cluster"].get("reason", ""))
    assert "not in its cluster" in twin.configure(
        "[null n]\nsize = 1M\nread-only = yes", f"{cluster.section}\nhost = a").ctl(
        "apply", expect=1).stderr


def test_a_server_that_keeps_no_epoch_needs_a_fence_command(new_cluster, new_folder, cleanup):
    folder = new_folder()
    server = Nbdkit(folder / "kit.sock", "memory", "1M").start()
    cleanup.callback(server.kill)
    script = folder / "fence"
    script.write_text(f'#!/bin/sh\necho "$@" >>{folder}/calls\necho it is stuck\n'
                      f"test -e {folder}/works\n")
    script.chmod(0o755)
    cluster, config = new_cluster(), f"[export e]\non = s\n[nbd s]\nuri = {server.uri}\n"
    cluster.configure("a", config)
    assert "needs a 'fence-command'" in cluster.launch("a").ctl("init", expect=1).stderr
    cluster.a.stop()

    cluster.start(f"{config}fence-command = {script} off $HOME")
    cluster.a.ctl("handover", "s", "b")
    assert not (folder / "calls").exists()
    cluster.b.kill()
    eventually(lambda: "status 1: it is stuck" in cluster.a.export()["reason"])
    (folder / "works").touch()
    eventually(lambda: cluster.serves("a"))
    assert set((folder / "calls").read_text().splitlines()) == {"off $HOME b s"}
    cluster.a.stop()


def test_etcd_over_tls_with_a_client_certificate(storage, new_cluster, new_folder, cleanup):
    cluster, authority = new_cluster(lease="30s"), Authority(new_folder())
    # etcd's gateway shows the server's own certificate to the server.
    keys = authority.client("etcd", extra=f"tls_www_server\nip_address = {CORE}")
    options = ["--client-cert-auth", "--trusted-ca-file", authority.certificate,
               "--cert-file", keys / "client-cert.pem", "--key-file", keys / "client-key.pem"]
    etcd = Etcd(cleanup, cluster.network, new_folder(), [2679], "https", options).start()
    section = f"[cluster tls]\netcd = {etcd.urls[0]}\ntls-dir = "
    cluster.section = f"{section}{authority.trust(new_folder())}"
    cluster.configure("a")
    cluster.launch("a")
    eventually(lambda: "certificate" in cluster.a.status()["cluster"].get("reason", ""))
    cluster.a.stop()
    cluster.section = f"{section}{authority.client('host')}"
    assert cluster.start(plain(storage)).owner() == "a"


@pytest.mark.parametrize("shared, keys, cause", [
    ("[disk d]\npath = d.img", "", "in a cluster 'd' needs a 'fence-command'"),
    ("[nbd s]\nuri = nbd://localhost\n[export e]\non = s\ndevice = auto", "", "violactl attach"),
    ("[null n]\nsize = 1M\nread-only = yes\n[pass p]\non = n\nfence-command = /bin/true", "",
     "is for a sink"),
    ("", "lease = 1s", "lease"),
    ("", "lease = 2500ms", "whole seconds"),
    ("", "host = a b", "'host' needs a name"),
    ("", "tls-dir = pki", "write https://"),
    ("[cluster other]\netcd = localhost:1", "", "is neither http://"),
    ("[cluster other]\netcd = http://localhost:1", "", "in one cluster"),
])
def test_a_wrong_config_is_refused(viola, shared, keys, cause):
    viola.configure(shared, f"[cluster c]\netcd = http://localhost:1\n{keys}")
    assert cause in viola.ctl("check", expect=2).stderr


def test_a_daemon_without_etcd_owns_and_formats_nothing(viola):
    disk = "[disk d]\npath = d.img\nsize = 1M\n[export e]\non = d"
    viola.configure(disk, "[cluster c]\netcd = http://127.0.0.1:1\nfence-command = /bin/false")
    assert "start violad first" in viola.ctl("init", expect=1).stderr
    assert "etcd at" in viola.start().ctl("init", expect=1).stderr
    viola.ctl("apply")
    assert viola.export()["state"] == "standby" and not (viola.folder / "d.img").exists()
    assert "etcd at http://127.0.0.1:1" in viola.status()["cluster"]["reason"]
    assert "only while it is stopped" in viola.configure(disk).ctl("apply", expect=1).stderr
    assert "only while it is stopped" in viola.ctl("restart", "--force", expect=1).stderr


def test_a_fence_command_is_not_copied_to_the_disks(new_cluster, new_folder):
    image = new_folder() / "d.img"
    config = (f"[export e]\non = c\n[checksum c]\non = d\n[disk d]\npath = {image}\nsize = 16M\n"
              "fence-command = /bin/true --password hunter")
    cluster = new_cluster().start(config + "2")
    assert b'"path"' in image.read_bytes() and b"hunter" not in image.read_bytes()
    shown = cluster.configure("a", config + "3").ctl("apply").stdout
    assert "fence-command" in shown and "hunter" not in shown + cluster.a.log
