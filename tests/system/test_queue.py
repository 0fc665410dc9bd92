"""queue on the real daemon. What its policies gain is checked in test_replay.py."""

import nbd
import pytest

from support import KIB, eventually
from support.daemon import assert_fio_passes
from support.model import exercise


def queued(keys, delay="1us"):
    return (f"[memory d]\nsize = 8M\n[fault f]\non = d\nkind = delay\ndelay = {delay}\n"
            f"[queue q]\non = f\n{keys}\n[export e]\non = q\n")


def test_it_shows_the_data_unchanged(viola):
    exercise(viola.start(queued("")).connect(), 1)


@pytest.mark.parametrize("policy, order", [
    ("fifo", [50, 70, 10, 45, 200, 55, 30]),
    ("sstf", [50, 55, 45, 30, 10, 70, 200]),
    ("scan", [50, 55, 70, 200, 45, 30, 10]),
    ("cscan", [50, 55, 70, 200, 10, 30, 45]),
])
def test_each_policy_has_its_order(viola, policy, order):
    client = viola.start(queued(f"policy = {policy}\ndepth = 1\ndeadline = 60s", "1s")).connect()
    ended = []
    for block in (50, 70, 10, 45, 200, 55, 30):
        client.aio_pread(nbd.Buffer(4 * KIB), block * 4 * KIB,
                         lambda _error, block=block: ended.append(block) or 1)
    eventually(lambda: viola.node("q")["waiting"] == 6)
    assert viola.node("q")["in-flight"] == 1
    viola.configure(queued(f"policy = {policy}\ndepth = 1\ndeadline = 60s", "2ms")).ctl("apply")
    while client.aio_in_flight():
        client.poll(-1)
    assert ended == order


def test_its_keys_change_under_verified_load(viola):
    plain = "[memory d]\nsize = 8M\n[export e]\non = d"
    shapes = {"sstf": "policy = sstf\ndepth = 1\ndeadline = 1ms", "scan": "policy = scan",
              "cscan": "depth = 64"}
    viola.start(plain)
    served = set()
    for _ in range(30):
        load = viola.fio("--time_based", "--runtime=1", "--bsrange=512-64k")
        while load.poll() is None:
            for policy, keys in shapes.items():
                viola.configure(queued(keys)).ctl("apply")
                before = viola.node("q")
                assert before["policy"] == policy
                if viola.node("q")["io"]["writes"] > before["io"]["writes"]:
                    served.add(policy)
            viola.configure(plain).ctl("apply")
        assert_fio_passes(load)
        if len(served) == len(shapes):
            break
    assert served == set(shapes)


def test_a_greater_depth_admits_the_requests_that_wait(viola):
    text = ("[memory d]\nsize = 8M\n[gate g]\non = d\nfile = shut\n"
            "[queue q]\non = g\ndepth = {}\n[export e]\non = q\n")
    client = viola.start(text.format(1)).connect()
    (viola.folder / "shut").touch()
    for block in range(5):
        client.aio_pread(nbd.Buffer(4 * KIB), block * 4 * KIB)
    eventually(lambda: viola.node("q")["waiting"] == 4)
    viola.configure(text.format(3)).ctl("apply")
    assert (viola.node("q")["in-flight"], viola.node("q")["waiting"]) == (3, 2)
    (viola.folder / "shut").unlink()
    while client.aio_in_flight():
        client.poll(-1)


@pytest.mark.parametrize("keys, cause", [("policy = cfq", "cscan"), ("depth = 0", "depth")])
def test_wrong_keys_are_refused(viola, keys, cause):
    assert cause in viola.configure(queued(keys)).ctl("check", expect=2).stderr
