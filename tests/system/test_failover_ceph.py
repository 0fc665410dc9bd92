"""The drills of a failover, with two hosts on one Ceph image."""

import datetime
import tempfile
from pathlib import Path

import pytest

from support import eventually
from support.ceph import Ceph
from support.cluster import DRILLS, POISON, witnessed
from support.network import CORE

POOL = "[pool tank]\non = far\nvolume = db 8M\n[export e]\non = tank/db\n"


@pytest.fixture(scope="module")
def ceph(module_site):
    with tempfile.TemporaryDirectory(prefix="viola-", dir="/var/tmp") as folder, \
            Ceph(Path(folder), CORE, module_site[0].inside("core")) as cluster:
        yield cluster


@pytest.mark.slow
@pytest.mark.parametrize("drill", DRILLS)
def test_no_acknowledged_write_is_lost_and_no_old_one_lands(ceph, new_cluster, drill):
    image = ceph.create("64M")
    drill(new_cluster().start(ceph.section("far", image) + POOL))
    assert POISON not in ceph.contents(image)
    years = [int(line.split()[1][:4]) for line in ceph.blocklist().splitlines()]
    assert years and min(years) >= datetime.date.today().year + 9


def test_a_handover_blocklists_nobody(ceph, new_cluster):
    image = ceph.create("64M")
    cluster = new_cluster().start(ceph.section("far", image) + POOL)
    with witnessed(cluster):
        old, new = cluster.owner_and_other()
        address = cluster.hosts[old].node("far")["client"]
        cluster.hosts[old].ctl("handover", "tank", new)
    far = cluster.hosts[new].node("far")
    assert address not in ceph.blocklist() and ceph.lock_holders(image) == [far["client"]]
    assert ceph.rbd("image-meta", "get", image, "viola.epoch").split()[1] == str(far["epoch"])


def test_an_image_that_cannot_be_fenced_or_is_another_clusters_is_refused(ceph, new_cluster):
    unlocked, foreign = ceph.create("1M", "--image-feature", "layering"), ceph.create("1M")
    ceph.rbd("image-meta", "set", foreign, "viola.epoch", "00000000000000aa 7")
    for image, reason in [(unlocked, "give it a fence-command"), (foreign, "another cluster")]:
        cluster = new_cluster()
        host = cluster.configure("a", ceph.section("far", image) + "[export e]\non = far\n")
        cluster.launch("a")
        eventually(lambda: host.status()["cluster"]["members"])
        host.ctl("apply", expect=None)
        eventually(lambda: reason in host.log)
        assert not cluster.serves("a") and not ceph.lock_holders(image)
