"""Fixed seeds on every stack in this folder. test_careless.py shows that the simulator can fail."""

import re
import shutil
from pathlib import Path

import pytest

from support import BUILD, IS_SANITIZED, compose, run
from support.sim import careless, simulate

pytestmark = pytest.mark.also_unsanitized

HERE = Path(__file__).parent


@pytest.mark.parametrize("stack", sorted(path.stem for path in HERE.glob("*.conf")))
def test_a_stack_keeps_the_promises(stack):
    """NAME.then1 and so on are applied in turn. A line `# seeds: N` replaces the usual 30."""
    config = HERE / f"{stack}.conf"
    wanted = re.search(r"^# seeds: (\d+)$", config.read_text(), re.MULTILINE)
    seeds = int(wanted[1]) if wanted else 30
    report = simulate(config, *sorted(HERE.glob(f"{stack}.then*")),
                      "--seeds", max(seeds // 16, 1) if IS_SANITIZED else seeds)
    counts = re.search(r"(\d+) process deaths, (\d+) power cuts, .* (\d+) reads checked", report)
    assert all(int(count) > 0 for count in counts.groups())
    assert not list(HERE.glob("*.img"))


@pytest.mark.slow
@pytest.mark.parametrize("number", range(2 if IS_SANITIZED else 8))
def test_a_random_graph_keeps_the_promises(number, new_folder):
    report = simulate(*compose.write_graph(number, new_folder()), "--seeds", 2)
    assert int(re.search(r"(\d+) reads checked", report)[1]) > 0


@pytest.mark.parametrize("number, fault, parts", [
    (4, "loss", ["[pool", "zstd"]), (19, "rot", ["[pool", "[crypt", "zstd"]),
    (21, "none", ["[pool"]), (26, "loss", [])])
def test_a_log_that_changes_its_shape_at_random_keeps_the_promises(number, fault, parts,
                                                                   new_folder):
    configs = compose.write_graph(number, new_folder(), compose.Reshaper)
    assert all(part in configs[0].read_text() for part in parts)
    report = simulate(*configs, "--fault", fault, "--lives", 40,
                      "--seeds", 1 if IS_SANITIZED else 4)
    for count in ("configs applied", "reads checked", *["checks for leaked"] * (not IS_SANITIZED)):
        assert int(re.search(rf"(\d+) {count}", report)[1]) > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in HERE.glob("found/*.conf")))
def test_a_seed_that_once_failed_passes(name):
    config = HERE / f"found/{name}.conf"
    options = re.search(r"^# options: (.*)$", config.read_text(), re.MULTILINE)[1].split()
    assert "passed" in simulate(config, *sorted(HERE.glob(f"found/{name}.then*")), *options)


def test_a_soak_starts_from_a_fresh_seed(new_folder):
    config = careless(new_folder(), "drops-flush")
    reports = [simulate(config, "--first", "random", "--seconds", 60, expect=1) for _ in range(2)]
    assert len({re.search(r"seed (\d+)", report)[1] for report in reports}) == 2


def test_a_seed_does_the_same_disk_operations_each_time(new_folder):
    config = careless(new_folder(), "none", "[checksum sum]\non = c", "sum")
    digests = [re.search(r"digest (\w+)", simulate(config, "--seed", s))[1] for s in (7, 7, 8)]
    assert digests[0] == digests[1] != digests[2]


def test_a_seed_does_not_follow_where_the_simulator_lies(new_folder):
    config, digests = HERE / "found/root-torn-twice.conf", set()
    for name in ("a", "b" * 7, "c" * 40):
        folder = new_folder() / name
        folder.mkdir()
        shutil.copy(BUILD / "viola-sim", folder)
        (folder / "layers").symlink_to(BUILD / "layers")
        report = run(folder / "viola-sim", config, "--seed", 1, "--lives", 12).stdout
        digests.add(re.search(r"digest (\w+)", report)[1])
    assert len(digests) == 1


@pytest.mark.parametrize("options", [[], ["absent.conf"], [HERE / "thin.conf", "--seeds", "x"],
                                     [HERE / "thin.conf", "--fault", "gremlins"]])
def test_wrong_usage_exits_2(options):
    assert run(BUILD / "viola-sim", *options, expect=2).stderr
