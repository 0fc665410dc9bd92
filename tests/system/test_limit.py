"""limit on the real daemon. Its rates are checked in simulated time, in test_replay.py."""

import nbd
import pytest

from support import eventually
from support.daemon import assert_fio_passes
from support.model import exercise

DISK = "[memory d]\nsize = 8M\n"


def limited(keys):
    return DISK + f"[limit l]\non = d\n{keys}\n[export e]\non = l\n"


def pile_up(viola, count=40, export="e", node="l"):
    client = viola.connect(export)
    for _ in range(count):
        client.aio_pread(nbd.Buffer(512), 0)
    eventually(lambda: client.poll(0) >= 0 and viola.node(node)["waiting"] > count // 2)
    return client


def finish(client):
    while client.aio_in_flight():
        client.poll(-1)


def test_it_limits_when_it_comes_together_with_its_disk(viola):
    viola.start("").configure(limited("iops = 20")).ctl("apply")
    client = viola.connect()
    for _ in range(20):
        client.aio_pread(nbd.Buffer(512), 0)
    finish(client)
    assert viola.node("l")["delayed"] > 0


def test_it_shows_the_data_unchanged(viola):
    exercise(viola.start(limited("iops = 2000\nwrite-bandwidth = 50M")).connect(), 1)
    assert viola.node("l")["delayed"] > 0


@pytest.mark.parametrize("text", [limited("iops = 100000"), DISK + "[export e]\non = d"])
def test_a_long_queue_is_let_go_by_a_higher_rate_or_by_removal(viola, text):
    client = pile_up(viola.start(limited("iops = 1")), 100)
    viola.configure(text).ctl("apply")
    eventually(lambda: client.poll(0) >= 0 and viola.node("d")["io"]["reads"] == 100)
    finish(client)


def test_throttled_reads_do_not_hold_up_writes_or_flushes(viola):
    reader = pile_up(viola.start(limited("read-iops = 1\niops = 1000")))
    writer = viola.connect()
    for _ in range(50):
        writer.pwrite(b"x", 0)
        writer.flush()
    assert viola.node("l")["waiting"]
    viola.configure(limited("iops = 1000")).ctl("apply")
    finish(reader)


def test_one_node_sets_the_rate_of_its_group(viola):
    other = "[memory m]\nsize = 1M\n[limit k]\non = m\ngroup = g\n[export f]\non = k\n"
    viola.start(limited("group = g\niops = 1") + other)
    assert viola.node("k")["state"] == "ok"
    client = pile_up(viola, export="f", node="k")
    viola.configure(other).ctl("apply")
    finish(client)
    assert viola.node("k")["state"] == "degraded"
    assert "no open node of group 'g' sets a rate" in viola.ctl("status").stdout


def test_it_comes_and_goes_under_verified_load(viola):
    shapes = [limited("iops = 5000"), limited("bandwidth = 9M\ngroup = g\nweight = 2"),
              DISK + "[export e]\non = d"]
    load = viola.start(shapes[-1]).fio("--time_based", "--runtime=1", "--bsrange=512-64k")
    while load.poll() is None:
        shapes.append(shapes.pop(0))
        viola.configure(shapes[-1]).ctl("apply")
    assert_fio_passes(load)


@pytest.mark.parametrize("keys, cause", [
    ("", "it limits nothing"), ("iops = 0", "iops"), ("iops = 5\nweight = 2", "needs a 'group'"),
    ("bandwidth = 100", "bandwidth"), ("group = g\nweight = 0", "weight"),
])
def test_wrong_keys_are_refused(viola, keys, cause):
    assert cause in viola.configure(limited(keys)).ctl("check", expect=2).stderr
