"""The disk models against their arithmetic, traces as people save them, and layers measured."""

import json

import pytest

from support import BUILD, run

DISK = "[disk d]\npath = d.img\nsize = 1T\n"
PLAIN = DISK + "[export e]\non = d\n"


@pytest.fixture
def replay(new_folder):
    folder = new_folder()

    def simulate(config, *options, trace=None, expect=0):
        (folder / "viola.conf").write_text(config)
        if trace is not None:
            (folder / "trace").write_bytes(trace if isinstance(trace, bytes) else trace.encode())
            options += ("--trace", "trace")
        result = run(BUILD / "viola-sim", "viola.conf", "--json", *options, expect=expect,
                     cwd=folder)
        assert not list(folder.glob("*.img"))
        return result.stderr if expect else json.loads(result.stdout)

    return simulate


def overall(replay, config, workload, *options):
    return replay(config, "--workload", workload, *options)["clients"]["all"]


def under(layer, keys):
    return DISK + f"[{layer} top]\non = d\n{keys}\n[export e]\non = top\n"


@pytest.mark.parametrize("model, milliseconds", [
    ("hdd", 8.5 + 30000 / 7200), ("hdd-15k", 3.4 + 2), ("hdd,rpm=5400,seek=12ms", 12 + 30 / 5.4),
    ("d=ssd,latency=1ms", 1),
])
def test_a_random_read_takes_a_seek_and_half_a_turn(replay, model, milliseconds):
    result = overall(replay, PLAIN, "random-read", "--depth", 1, "--disk", model)
    assert result["mean-ms"] == pytest.approx(milliseconds, rel=0.03)


def test_a_sequential_read_runs_at_the_rate_and_a_stripe_set_of_flash_by_its_channels(replay):
    assert 160 < overall(replay, PLAIN, "sequential-read")["MiB/s"] < 180
    flash = overall(replay, PLAIN, "random-read", "--disk", "ssd,latency=1ms,channels=4")
    assert flash["iops"] == pytest.approx(4000, rel=0.03)


@pytest.mark.parametrize("policy", ["sstf", "scan", "cscan"])
def test_a_policy_beats_the_order_of_arrival(replay, policy):
    fifo, ordered = (overall(replay, under("queue", f"policy = {name}"), "mixed")
                     for name in ("fifo", policy))
    assert fifo == overall(replay, PLAIN, "mixed")
    assert ordered["iops"] > 1.5 * fifo["iops"]


def test_the_deadline_ends_starvation(replay):
    lines = [f"d read {(i * 7919 % 1000) << 20} 4096" for i in range(2000)]
    lines[40] = f"d write {1000 << 30} 4096"
    trace = "\n".join(["fio version 2 iolog", *lines])
    patient, prompt = (
        replay(under("queue", f"policy = sstf\ndeadline = {deadline}"), "--depth", 8,
               trace=trace)["clients"]["write"]["max-ms"] for deadline in ("3600s", "200ms"))
    assert patient > 5000 and 200 < prompt < 300


def test_an_overloaded_queue_still_orders(replay):
    hurried = overall(replay, under("queue", "deadline = 1ms"), "random-read")
    assert hurried["iops"] > 1.4 * overall(replay, PLAIN, "random-read")["iops"]


@pytest.mark.parametrize("keys, workload, field, rate", [
    ("iops = 1000", "mixed", "iops", 1000),
    ("read-iops = 300\nwrite-iops = 7", "random-read", "iops", 300),
    ("read-iops = 300\nwrite-iops = 7", "random-write", "iops", 7),
    ("bandwidth = 10M\niops = 9000", "sequential-read", "MiB/s", 10),
    ("write-bandwidth = 2M\nread-bandwidth = 1K", "random-write", "MiB/s", 2),
    ("iops = 100\nburst = 1s", "random-read", "iops", 4000 / 39),
])
def test_a_limit_holds_in_simulated_time(replay, keys, workload, field, rate):
    result = overall(replay, under("limit", keys), workload, "--disk", "nvme")
    assert result[field] == pytest.approx(rate, rel=0.01)


def test_a_log_that_fio_wrote_twice_replays(replay, new_folder):
    folder = new_folder()
    for _ in range(2):
        run("fio", "--name=x", "--size=1M", "--rw=randrw", "--fsync=4", "--write_iolog=log",
            cwd=folder)
    log = (folder / "log").read_text()
    clients = replay(PLAIN, trace=log)["clients"]
    assert [clients[kind]["requests"] for kind in ("read", "write", "flush")] == [
        log.count(f" {action} ") for action in ("read", "write", "sync")]
    assert clients["read"]["requests"] + clients["write"]["requests"] == 512


@pytest.mark.parametrize("trace", [
    "\ufefffio version 3 iolog\r\n# mine\r\n\r\n 0\t/my disk/é add\r\n"
    "5 /my disk/é\tread  0 512 \r\n2000000 /my disk/é trim 0 4096",
    "fio version 2 iolog\nd open\nd read 0 512\nd wait 1500000 0\nd wait 500000 0\nd trim 0 4096\n",
])
def test_times_count_only_when_asked_for(replay, trace):
    assert replay(PLAIN, "--timed", trace=trace)["seconds"] == pytest.approx(2, abs=0.01)
    assert replay(PLAIN, trace=trace)["seconds"] < 0.1


def test_files_go_to_the_exports_of_their_names(replay):
    config = PLAIN + "[disk other]\npath = o.img\nsize = 1G\n[export sdb]\non = other"
    trace = "fio version 2 iolog\n/dev/sdb read 0 512\n/dev/sdb read 0 512\n/dev/sda read 0 512"
    disks = replay(config, trace=trace)["disks"]
    assert (disks["d"]["requests"], disks["other"]["requests"]) == (1, 2)


def test_prefill_makes_reads_reach_the_disks_of_a_store(replay):
    options = under("checksum", ""), "random-read", "--requests", 300
    assert overall(replay, *options, "--prefill")["iops"] < 100 < overall(replay, *options)["iops"]


@pytest.mark.parametrize("trace, cause", [
    ("0,0,4096\n", "trace:1: not an iolog"),
    ("fio version 2 iolog\n".encode("utf-16"), "trace:1: not a line of text"),
    ("fio version 2 iolog\n", "has no requests"),
    ("fio version 2 iolog\nd read 0\n", "trace:2: expected FILE ACTION"),
    ("fio version 3 iolog\nd read 0 512\n", "trace:2: expected TIME"),
    ("fio version 2 iolog\nd reed 0 512\n", "'reed' is not an action"),
    ("fio version 2 iolog\nd read -1 512\n", "trace:2: expected"),
    (f"fio version 2 iolog\nd read {2**40} 512\n", "has only 1 TiB"),
    (f"fio version 2 iolog\nd read 0 {2**30}\n", "more than 32 MiB"),
    pytest.param("fio version 2 iolog\n" + "x" * 99999, "longer than 8 KiB", id="long"),
])
def test_a_wrong_trace_is_refused_with_its_line(replay, trace, cause):
    assert cause in replay(PLAIN, trace=trace, expect=2)


@pytest.mark.parametrize("options, cause", [
    (["--workload", "bogus"], "there are random-read"),
    (["--trace", "absent"], "cannot open absent"),
    (["--workload", "mixed", "--trace", "x"], "usage"),
    (["--workload", "mixed", "--disk", "floppy"], "none of hdd"),
    (["--workload", "mixed", "--disk", "x=hdd"], "no disk 'x'"),
    (["--workload", "mixed", "--disk", "hdd,rate=0"], "rate must be"),
    (["--workload", "mixed", "--disk", "ssd,rpm=1"], "either rotates"),
    (["--workload", "mixed", "--depth", "0"], "from 1 to 1024"),
    (["--workload", "mixed", "--export", "x"], "no export x"),
])
def test_wrong_options_are_refused(replay, options, cause):
    assert cause in replay(PLAIN, *options, expect=2)


def shared_by(*weights, rate):
    return "".join(
        f"[disk d{i}]\npath = d{i}.img\nsize = 1G\n[export e{i}]\non = l{i}\n"
        f"[limit l{i}]\non = d{i}\ngroup = g\nweight = {weight}\n{rate}\n"
        for i, weight in enumerate(weights))


def test_a_group_is_shared_by_weight_and_the_rest_goes_to_who_wants_it(replay):
    """The writer has three shares of four until it is done, and then the reader has all."""
    lines = ["fio version 2 iolog", *["e0 write 0 512", "e1 read 0 512"] * 500]
    report = replay(shared_by(3, 1, rate="iops = 100"), "--depth", 1000, "--disk", "nvme",
                    trace="\n".join(lines))["clients"]
    assert report["write"]["max-ms"] == pytest.approx(500 / 75 * 1000, rel=0.02)
    assert report["read"]["max-ms"] == pytest.approx(10000, rel=0.02)


def test_small_requests_do_not_wait_out_the_large_ones_of_a_flood(replay):
    flood = [f"0 e0 read 0 {2**20}"] * 40
    trickle = [f"{1000 * i} e1 write 0 4096" for i in range(1, 3000)]
    report = replay(shared_by(1, 1, rate="bandwidth = 10M"), "--depth", 64, "--timed", "--disk",
                    "nvme", trace="\n".join(["fio version 3 iolog", *flood, *trickle]))["clients"]
    assert report["write"]["p99-ms"] < 5
    assert report["all"]["MiB/s"] == pytest.approx(10, rel=0.03)
