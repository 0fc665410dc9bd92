"""Prometheus metrics, their alert rules, and violactl top."""

import json
import os
import re
import socket
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbd
import pytest

from support import BUILD, MIB, ROOT, eventually, need, run
from support.daemon import error_of, free_port
from support.peers import tcp_socket
from support.terminal import Terminal
from support.views import make_image, view

PROMTOOL = ROOT / "build/promtool"
STACK = """
    [disk d]
    path = d.img
    size = 64M
    [fault f]
    on = d
    [pool tank]
    on = f
    volume = db 1G
    [gate g]
    on = tank/db
    file = shut
    [export e]
    on = g
"""


def scrape(port, path="/metrics"):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return opener.open(f"http://127.0.0.1:{port}{path}", timeout=30).read().decode()


def samples(port):
    return {name: float(value) for name, value in re.findall(r"(?m)^(\w.*) (\S+)$", scrape(port))}


@pytest.fixture
def promtool():
    need(PROMTOOL.exists(), "the promtool that ./dev test fetches")
    return lambda *arguments, **options: run(PROMTOOL, *arguments, **options)


def test_metrics_count_and_time_each_node_and_export(viola, promtool):
    port = free_port()
    make_image(viola.folder, {'odd "\\\nname': b"x"})
    viola.start(STACK + "[disk fs]\npath = fs.img\n" + view("v", "/", on="fs"),
                f"metrics = 127.0.0.1:{port}")
    client = viola.connect()
    client.pwrite(os.urandom(MIB), 0)
    viola.ctl("inject", "f", "delay", "delay=40ms")
    for _ in range(3):
        client.pread(4096, 0)
    viola.ctl("inject", "f", "read-error")
    assert error_of(client.pread, 4096, 0)
    viola.ctl("clear", "f")

    assert not promtool("check", "metrics", input=scrape(port)).stderr
    found = samples(port)
    for labels in ('node_%s{node="f",type="fault"', 'node_%s{node="tank/db",type="volume"',
                   'node_%s{node="tank",type="pool"', 'export_%s{export="e"'):
        def value(name, more=""):
            return found[f"viola_{labels % name}{more}}}"]

        slow = (value("latency_seconds_count", ',op="read"')
                - value("latency_seconds_bucket", ',op="read",le="0.032768"'))
        assert slow >= 3 and value("latency_seconds_sum", ',op="read"') >= 0.12
        assert value("errors_total") == 1 and value("state", ',state="ok"') == 1
    assert found['viola_export_requests_total{export="e",op="read"}'] == 4
    assert found['viola_export_latency_seconds_bucket{export="e",op="write",le="+Inf"}'] == 1
    assert found['viola_export_bytes_total{export="e",op="write"}'] == MIB
    assert found['viola_node_field_bytes{node="tank",type="pool",field="used"}'] == MIB
    assert found['viola_node_size_bytes{node="v/odd \\"\\\\\\nname",type="volume"}'] == 1
    assert found["viola_health"] == 0

    used = set(re.findall(r"viola_\w+", (ROOT / "conf/alerts.yml").read_text()))
    assert used <= {name.split("{")[0] for name in found}


def test_the_free_space_of_an_idle_pool_follows_its_log(viola):
    port = free_port()
    viola.start("[disk d]\npath = d.img\nsize = 1G\n"
                "[log l]\non = d\nparity = 0\nvolume = tank\nvolume = other 1G\n"
                "[pool tank]\non = l/tank\n[export e]\non = l/other\n",
                f"metrics = 127.0.0.1:{port}")
    name = 'viola_node_field_bytes{node="tank",type="pool",field="free"}'
    before = samples(port)[name]
    viola.connect().pwrite(os.urandom(MIB), 0)
    assert 0.9 * MIB < before - samples(port)[name] < 2 * MIB


def test_the_address_follows_the_config_and_bad_clients_harm_nothing(viola):
    first, second = free_port(), free_port()
    viola.start(STACK, f"metrics = 127.0.0.1:{first}")
    with socket.create_connection(("127.0.0.1", first)), \
            socket.create_connection(("127.0.0.1", first)) as noisy:
        noisy.sendall(b"x" * 20000)
        with pytest.raises(urllib.error.HTTPError, match="404"):
            scrape(first, "/other")
    viola.ctl("restart")
    assert "viola_health" in scrape(first)

    viola.configure(STACK, f"metrics = 127.0.0.1:{second}\nstatistics = no")
    with socket.create_server(("127.0.0.1", second)):
        assert "metrics: cannot listen" in viola.ctl("apply", expect=1).stderr
    assert "viola_health" in scrape(first)
    viola.ctl("apply")
    viola.connect().pread(512, 0)
    assert 'latency_seconds_count{export="e"' not in scrape(second)
    with pytest.raises(urllib.error.URLError):
        scrape(first)
    assert "is not HOST:PORT" in viola.configure(STACK, "metrics = 9809").ctl(
        "check", expect=2).stderr


def test_the_alert_rules_fire(promtool, new_folder):
    series = {
        "ViolaDown": ('up{job="viola"}', "0x20"),
        "ViolaNotServing": ("viola_health", "2x20"),
        "ViolaDegraded": ('viola_node_state{node="md",type="raid",state="degraded"}', "1x20"),
        "ViolaNearlyFull": ('viola_node_full_ratio{node="tank"}', "0.9x20"),
        "ViolaDiskErrors": ('viola_node_errors_total{node="d",type="disk"}', "0+1x20"),
        "ViolaSlow": ('viola_export_latency_seconds_bucket{export="e",le="4.194304"}', "0+9x20"),
    }
    inputs = [*series.values(),
              ('viola_export_latency_seconds_bucket{export="e",le="+Inf"}', "0+9x20")]
    test = new_folder() / "test.yml"
    test.write_text(json.dumps({"rule_files": [f"{ROOT}/conf/alerts.yml"], "tests": [{
        "interval": "1m", "input_series": [{"series": s, "values": v} for s, v in inputs],
        "promql_expr_test": [{
            "expr": 'count by (alertname) (ALERTS{alertstate="firing"})', "eval_time": "19m",
            "exp_samples": [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in series]}],
    }]}))
    promtool("check", "rules", ROOT / "conf/alerts.yml")
    promtool("test", "rules", test)


@pytest.mark.parametrize("above", [False, True])
def test_top_points_at_the_slow_layer(viola, cleanup, above):
    viola.start(STACK.replace("[export e]\n    on = g", "[fault h]\non = g\n[export e]\non = h"))
    slow = "h" if above else "f"
    viola.connect().pwrite(os.urandom(MIB), 0)
    viola.ctl("inject", slow, "delay", "delay=100ms")
    load = viola.fio("--size=1M", "--iodepth=4", "--time_based", "--runtime=100", "--do_verify=0",
                     "--verify_backlog=0")
    cleanup.callback(load.communicate)
    cleanup.callback(load.terminate)
    eventually(lambda: viola.node("g")["io"]["writes"] > 9)

    sample = json.loads(viola.ctl("--json", "top").stdout)
    rows = {row["name"]: row for row in sample["nodes"] + sample["exports"]}
    assert sample["slowest"] == slow and rows[slow]["own"] > 0.09
    assert 0 < rows["e"]["writes"] <= 45 and 0 < rows["e"]["depth"] < 5
    assert rows["e"]["bytes-written"] == pytest.approx(4096 * rows["e"]["writes"], 0.001)
    assert 0.1 <= rows["e"]["latency"] <= rows["e"]["p99"]

    text = viola.ctl("top", "--count", "2", "--interval", "500ms").stdout
    assert len(re.findall(rf"(?m)^{slow} +fault .* ms  <- slowest$", text)) == 2
    terminal = Terminal(BUILD / "violactl", "-c", viola.config, "top", "--interval", "100ms")
    for _ in range(3):
        terminal.expect("\033[H\033[JNAME")
    terminal.type("\x03")
    terminal.finish()
    viola.ctl("clear", slow)


def test_top_points_at_where_requests_are_stuck(viola):
    client = viola.start(STACK).connect()
    (viola.folder / "shut").touch()
    client.aio_pread(nbd.Buffer(512), 0)
    eventually(lambda: client.poll(0) >= 0 and viola.node("g")["waiting"])
    sample = json.loads(viola.ctl("--json", "top", "--interval", "50ms").stdout)
    assert sample["slowest"] == "g" and sample["exports"][0]["in-flight"] == 1
    (viola.folder / "shut").unlink()


def test_the_server_is_loaded_on_demand_and_serves_clients_at_once(viola):
    port = free_port()
    maps = Path(f"/proc/{viola.start(STACK).process.pid}/maps")
    assert "libmicrohttpd" not in maps.read_text()
    viola.configure(STACK, f"metrics = 127.0.0.1:{port}").ctl("apply")
    assert "libmicrohttpd" in maps.read_text()
    with ThreadPoolExecutor(8) as clients:
        assert all("viola_health 0" in page for page in clients.map(scrape, [port] * 16))
    with socket.create_connection(("127.0.0.1", port)):
        viola.stop()


@pytest.mark.parametrize("uid, keys, is_admitted", [
    (113, "", True), (1000, "", False), (65534, "", False), (65534, "metrics-public = yes", True)])
def test_only_system_accounts_see_the_names_of_volumes(viola, uid, keys, is_admitted):
    need(os.geteuid() == 0, "root, to be another user")
    port = free_port()
    viola.start("[null payroll]\nsize = 1M", f"metrics = 127.0.0.1:{port}\n{keys}").ctl("status")
    with tcp_socket(socket.AF_INET, uid) as client:
        client.connect(("127.0.0.1", port))
        client.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
        answer = client.makefile("rb").read()
    assert (b"payroll" in answer) == is_admitted
    assert (b" 403 " in answer and b"'metrics-public = yes'" in answer) != is_admitted
