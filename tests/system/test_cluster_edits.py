"""An edit that cannot be done never becomes the cluster's config."""

import pytest

from support import eventually


def stack(storage, offset="1M", members="r", level=1):
    sinks = "".join(f"[nbd s{name}]\nuri = {storage.url}/{name}\n" for name in "ef")
    return (f"{sinks}[slice r]\non = se\noffset = {offset}\n"
            f"[raid md]\non = {members} sf\nlevel = {level}\n[export e]\non = md\n")


def test_an_impossible_edit_is_published_by_no_host(new_storage, new_cluster):
    storage = new_storage()
    cluster = new_cluster(lease="30s").start(stack(storage, level=0))
    cluster.a.connect().pwrite(b"kept", 0)
    published = cluster.b.ctl("config").stdout
    for edit in (stack(storage, level=1), stack(storage, offset="2M", level=0)):
        cluster.configure("a", edit).ctl("apply", "--force", expect=1)
        for verb in (["apply", "--dry-run"], ["apply", "--force"], ["init"]):
            refusal = cluster.configure("b", edit).ctl(*verb, expect=1).stderr
            assert "before it is published, but host 'a' owns it" in refusal
        assert cluster.b.ctl("config").stdout == published

    # Both files still have the last edit.
    for host in cluster.hosts.values():
        host.stop()
    cluster.launch("b")
    eventually(lambda: cluster.serves("b"))
    assert cluster.b.connect().pread(4, 0) == b"kept"


@pytest.mark.parametrize("edit, needs_owner", [
    ("[pass p]\non = r\n", False), ("[slice p]\non = r\n", True)], ids=["pass", "slice"])
def test_a_possible_edit_works_at_once_or_after_the_advice(new_storage, new_cluster, edit,
                                                           needs_owner):
    storage = new_storage()
    cluster = new_cluster(lease="30s").start(stack(storage))
    cluster.a.connect().pwrite(b"kept", 0)
    cluster.configure("b", stack(storage, members="p") + edit)
    if needs_owner:
        advice = cluster.b.ctl("apply", expect=1).stderr.partition("run: violactl ")[2]
        cluster.b.ctl(*advice.split()[:3])
    cluster.b.ctl("apply", "--force")
    assert cluster.hosts[cluster.owner()].connect().pread(4, 0) == b"kept"
