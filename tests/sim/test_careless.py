"""Layers with a mistake, which the simulator must catch."""

import re

import pytest

from support import BUILD, IS_SANITIZED, run
from support.sim import careless, simulate, write_config

pytestmark = pytest.mark.also_unsanitized

DISK = "[disk d]\npath = d.img\nsize = 6M\n"
TOUCHY = DISK + "[touchy t]\non = d\nmistake = {0}\n[export e]\non = t\n"
CHECKED = DISK + "[checksum sum]\non = d\n[touchy t]\non = sum\nmistake = {0}\n[export e]\non = t\n"
TWO = TOUCHY + ("[disk d2]\npath = d2.img\nsize = 6M\n[touchy t2]\non = d2\nmistake = {0}\n"
                "[export e2]\non = t2\n")
THIN = DISK + "[thin t]\non = d\nsize = 1G\nmistake = {0}\n[export e]\non = t\n"
UNEXPLAINED = "failed a {} .* which no fault explains"
WRONG_DATA = "export .* gave"


def assert_caught(config, verdict, *options):
    """Twice, in seeds far apart, so that no lucky seed hides a check that has become weak."""
    for first in (1,) if IS_SANITIZED else (1, 100001):
        report = simulate(config, "--first", first, "--seeds", 300, *options, expect=1)
        assert re.search(verdict, report)
    replay = re.search(r"replay it with: viola-sim (.*)", report)[1].split()
    assert simulate(*replay, expect=1) == report


@pytest.mark.parametrize("mistake, verdict", [
    ("drops-flush", WRONG_DATA),
    ("acknowledges-early", WRONG_DATA),
    ("misplaces", "the data of another sector|older data|bytes that were never|gave zeroes"),
    ("skips-zero", "older data than was acknowledged|a durable one has replaced|bytes that were"),
    ("hangs", "it hangs"),
    ("aborts", "died by itself"),
    ("caches-racily", WRONG_DATA),
    ("skips-repeats", WRONG_DATA),
])
def test_a_careless_layer_is_caught_and_its_seed_replays(new_folder, mistake, verdict):
    assert_caught(careless(new_folder(), mistake), verdict, "--fault", "none")


@pytest.mark.slow
@pytest.mark.parametrize("text, mistake, fault, verdict", [
    (TOUCHY, "gives-up", "none", UNEXPLAINED.format("write")),
    (TOUCHY, "claims-full", "none", UNEXPLAINED.format("write") + ": No space"),
    (TOUCHY, "stays-failed", "errors", UNEXPLAINED.format("read")),
    (TOUCHY, "hides-read-only", "read-only", WRONG_DATA),
    (CHECKED, "spreads-failure", "full", UNEXPLAINED.format("read")),
    (CHECKED, "trusts-after-crash", "rot", WRONG_DATA),
    (TWO, "sympathises", "loss", WRONG_DATA),
    (THIN, "cannot-trim-when-full", "none", UNEXPLAINED.format("trim") + ": No space"),
    (THIN, "leaks", "none", "has leaked"),
], ids=lambda value: value if re.fullmatch(r"[a-z-]+", value) else "")
def test_a_fault_excuses_only_its_own_effects(new_folder, text, mistake, fault, verdict):
    options = ["--fault", fault, "--lives", 3 if fault == "rot" else 12]
    simulate(write_config(new_folder(), text.format("none")), "--seeds", 2, *options)
    assert_caught(write_config(new_folder(), text.format(mistake)), verdict, *options)


def test_a_delete_that_finds_no_space_is_caught(new_folder):
    text = DISK + "[hoarder h]\non = d\nrefuses = {}\n[export e]\non = h/v\n"
    options = ["--fault", "none", "--lives", 2]
    simulate(write_config(new_folder(), text.format("no")), "--seeds", 2, *options)
    assert_caught(write_config(new_folder(), text.format("yes")),
                  "'delete h/v' failed, which no fault explains: h: No space", *options)


def test_a_store_on_a_child_that_drops_flushes_is_caught(new_folder):
    """The store must work on a sound child, and fail here only because flushed data is gone."""
    above = "[checksum sum]\non = c"
    assert "passed" in simulate(careless(new_folder(), "none", above, "sum"), "--seeds", 2)
    config = careless(new_folder(), "drops-flush", above, "sum")
    seed = re.search(r"seed (\d+)", simulate(config, "--fault", "none", expect=1))[1]
    replay = run(BUILD / "viola-sim", config, "--fault", "none", "--seed", seed, expect=1)
    assert "power cut" in replay.stderr


@pytest.mark.slow
def test_a_child_that_breaks_its_promise_to_order_writes_is_caught(new_folder):
    """The pool then writes its journal without a flush of the data that it describes."""
    text = DISK + "[orderly o]\non = d\nlies = {}\n[pool p]\non = o\n[export e]\non = p/*\n"
    simulate(write_config(new_folder(), text.format("no")), "--seeds", 1, "--fault", "none")
    assert_caught(write_config(new_folder(), text.format("yes")), WRONG_DATA, "--fault", "none")
