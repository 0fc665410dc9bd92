"""A layer's stored data, as one release of its plugin follows another."""

import itertools

import pytest

from support import MIB, eventually
from support.images import edit_labels
from support.plugins import compile_plugin

SOURCE = """
struct s {{ uint64_t size, more, stored; unsigned kind; const char *word; }};
static void schema(struct viola_node *n, struct viola_schema *s) {{ {schema}; }}
static int io(struct viola_node *n, const struct viola_request *r) {{ return 0; }}
static bool suffices(struct viola_node *n, uint64_t roles, uint64_t whole) {{ return whole; }}
static int show(struct viola_node *n)
{{
    ((struct s *)viola_state(n))->stored = viola_stored_version(n);
    return 0;
}}
static int migrate(struct viola_node *n, struct viola_job *job, const void *unused)
{{
    int err = viola_raise_version(n);
    return err ? err : show(n);
}}
VIOLA_LAYER(.name = "mine", .children = {{1, 2}}, .state_size = sizeof(struct s), .io = io,
            .params = VIOLA_PARAMS({keys}), .schema = schema, .open = show, .suffices = suffices,
            .status = VIOLA_PARAMS(VIOLA_NUMBER(struct s, stored, "")),
            .verbs = VIOLA_VERBS({{"migrate", "", migrate}}));
"""
SIZE = 'VIOLA_SIZE(struct s, size, "", .fallback = "4K")'
KIND = 'VIOLA_CHOICE(struct s, kind, "", .choices = "a|b")'
MORE = 'VIOLA_SIZE(struct s, more, "", .fallback = "1K")'
CONFIG = "".join(f"[disk {name}]\npath = {name}.img\nsize = 8M\n" for name in "ab") \
    + "[mine m]\non = a b\nkind = b\n"


def release(viola, keys=f"{SIZE}, {KIND}", schema="", text=None):
    if viola.process:
        viola.stop()
    viola.forget_last_good_config()
    compile_plugin(viola.folder, "mine", SOURCE.format(keys=keys, schema=schema))
    return viola.start(text, "layer-dir = .").node("m")


@pytest.mark.slow
@pytest.mark.parametrize("keys, opens", [
    (f"{KIND}, {SIZE}", True),
    (f"{SIZE}, {KIND.replace('a|b', 'c|a|b')}", True),
    (f"{SIZE}, {KIND}, {MORE[:-1]}, .flags = VIOLA_ADDED_LATER)", True),
    (f"{SIZE}, {KIND}, {MORE}", False),
    (f"{SIZE.replace('4K', '8K')}, {KIND}", False),
])
def test_a_label_follows_the_values_of_keys_and_not_their_table(viola, keys, opens):
    assert release(viola, text=CONFIG)["state"] == "ok"
    node = release(viola, keys)
    assert node["state"] == "ok" if opens else "would misread" in node["reason"]


def test_a_release_can_be_taken_back_until_it_raises_the_version(viola):
    release(viola, text=CONFIG)
    assert release(viola, schema="s->version = 2")["stored"] == 0
    assert release(viola)["state"] == "ok"
    release(viola, schema="s->version = 2")
    viola.ctl("migrate", "m")
    viola.cut_power()
    assert viola.start().node("m")["stored"] == 2
    assert "needs a newer plugin" in release(viola)["reason"]


def test_a_member_that_has_missed_a_raise_does_not_let_the_old_release_in(viola):
    release(viola, text=CONFIG)
    viola.stop()
    (viola.folder / "a.img").rename(viola.folder / "aside")
    release(viola, schema="s->version = 2")
    eventually(lambda: viola.node("m")["state"] == "degraded")
    viola.ctl("migrate", "m")
    viola.stop()
    (viola.folder / "aside").rename(viola.folder / "a.img")
    assert "needs a newer plugin" in release(viola)["reason"]


@pytest.mark.slow
def test_values_that_trade_places_are_another_layout(viola):
    keys, config = f"{KIND}, {SIZE}, {MORE}", CONFIG + "size = {}\nmore = {}"
    release(viola, keys, text=config.format(256, 512))
    for values in itertools.product([256, 512, 1024], repeat=2):
        state = release(viola, keys, text=config.format(*values))["state"]
        assert (state == "ok") == (values == (256, 512))


@pytest.mark.parametrize("image, front", [("a", MIB), ("b", 0)])
def test_a_later_feature_in_any_one_label_is_refused(viola, image, front):
    release(viola, text=CONFIG)
    viola.stop()
    edit_labels(viola.folder / f"{image}.img", 32, 0x10001, [front])
    assert "needs a newer Viola" in release(viola)["reason"]


@pytest.mark.parametrize("schema, cause", [
    ("s->flags = VIOLA_ALLOCATES", "not laid out as"), ("s->flags = 1 << 20", "a newer Viola")])
def test_a_schema_that_cannot_hold_the_store_is_refused(viola, schema, cause):
    release(viola, text=CONFIG)
    assert cause in release(viola, schema=schema)["reason"]


def test_a_secret_key_leaves_no_trace_on_the_disks(viola):
    keys = f'{KIND}, VIOLA_TEXT(struct s, word, "", .flags = VIOLA_SECRET)'
    release(viola, keys, text=CONFIG + "word = swordfish")
    image = (viola.folder / "a.img").read_bytes()
    assert b'"kind"' in image and b"swordfish" not in image
    assert release(viola, keys, text=CONFIG + "word = another")["state"] == "ok"
