/* lien_note.c: stores liens, and layers' own notes, in state-dir. */
#include <sodium.h>
#include <stdio.h>

#include "graph/core/graph.h"
#include "graph/core/note.h"
#include "graph/lien/lien.h"
#include "graph/plugin/job.h"

static struct note_name own_note_name(const char *holder)
{
    struct note_name name;

    snprintf(name.text, sizeof(name.text), "note-%.19s", holder);
    return name;
}

/* Gives an empty object if the note is absent, and also if it is unreadable, which is an error. */
static int read_object(struct note_name name, json_t **object, struct error *error)
{
    json_auto_t *note = note_read(name.text);
    int err = note && !json_is_object(note)
                  ? FAIL(error, EIO, "cannot read %s.json in state-dir: %s", name.text,
                         json_is_string(note) ? json_string_value(note) : "it is damaged")
                  : 0;

    *object = note && !err ? json_incref(note) : json_object();
    return err;
}

int liens_read(uint64_t key, json_t **liens, struct error *error)
{
    return read_object(note_name_of("liens", key), liens, error);
}

int liens_forget_damaged(uint64_t key, struct error *error)
{
    json_auto_t *note = note_read(note_name_of("liens", key).text);
    bool is_damaged = note && !json_is_object(note);

    return is_damaged ? note_write(note_name_of("liens", key).text, NULL, error) : 0;
}

int liens_put(uint64_t key, const char *holder, json_t *entry, struct error *error)
{
    json_auto_t *liens = NULL;
    int err = liens_read(key, &liens, error);
    json_t *old = json_object_get(liens, holder);
    bool is_same = entry ? json_equal(entry, old) : !old;

    if (entry)
        json_object_set_new(liens, holder, entry);
    else
        json_object_del(liens, holder);
    if (!err && !is_same)
        err = note_write(note_name_of("liens", key).text,
                         json_object_size(liens) ? json_incref(liens) : NULL, error);
    return err;
}

json_t *lien_entry(const struct viola_node *holder, bool is_bound, const char *reason)
{
    struct error text = format_line("%.200s", reason ? reason : "");

    return json_pack("{s:s, s:b, s:o, s:o, s:o}", "type", holder->layer->name, "bound", is_bound,
                     "reason", json_text(text.text), "above", json_bits(count_above(holder->spec)),
                     "beneath", json_bits(count_beneath(holder)));
}

uint64_t liens_predecessor(const struct viola_node *node, json_t *liens)
{
    json_for_each_member (holder, entry, liens)
        if (json_object_get(entry, "alias") && lien_has_lapsed(lien_base(node), entry))
            return json_member_bits(entry, "twin");
    return 0;
}

int liens_read_inherited(uint64_t twin, json_t *own, json_t **liens, struct error *error)
{
    json_auto_t *all = NULL;
    int err = liens_read(twin, &all, error);

    *liens = json_object();
    json_for_each_member (holder, entry, all)
        if (json_member_text(entry, "type") && !json_object_get(entry, "twin") &&
            !json_object_get(own, holder))
            json_object_set(*liens, holder, entry);
    return err;
}

static int put_all(uint64_t key, json_t *liens, bool adds, struct error *error)
{
    int err = 0;

    json_for_each_member (holder, entry, liens)
        err = err ? err : liens_put(key, holder, adds ? json_incref(entry) : NULL, error);
    return err;
}

static int take_over(uint64_t key, const char *holder, const json_t *entry, struct error *error)
{
    uint64_t twin = json_member_bits(entry, "twin");
    json_auto_t *own = NULL, *inherited = NULL;
    int err = liens_read(key, &own, error);

    if (!err)
        err = liens_read_inherited(twin, own, &inherited, error);
    if (!err)
        err = put_all(key, inherited, true, error);
    if (!err)
        err = liens_put(key, "alias", json_incref(json_object_get(entry, "alias")), error);
    if (!err)
        err = liens_put(key, holder, NULL, error);
    if (!err)
        err = put_all(twin, inherited, false, error);
    return err;
}

static int remove_old_parts(uint64_t key, const char *holder, const json_t *entry,
                            struct error *error)
{
    json_auto_t *liens = NULL;
    int err = liens_read(key, &liens, error);

    return err ? err : lien_remove_parts(json_object_get(liens, holder), entry, error);
}

/* Replaces the lien under `old_key`, with its parts, by the entry under `key`. The entry may
 * be NULL. The old lien is deleted last, so that after a crash it is deleted again. */
static int replace_lien(uint64_t old_key, uint64_t key, const char *holder, json_t *entry,
                        struct error *error)
{
    int err = lien_put_parts(key, entry, error);

    if (!err)
        err = remove_old_parts(key, holder, entry, error);
    if (!err && old_key != key)
        err = remove_old_parts(old_key, holder, entry, error);
    if (!err)
        err = liens_put(key, holder, json_incref(entry), error);
    if (!err && old_key != key)
        err = liens_put(old_key, holder, NULL, error);
    return err;
}

/* Drops the lien that a part belongs to. A twin whose disk is used for something else is no longer
 * a copy, so it does not take over. */
static int drop_part(struct graph *graph, uint64_t key, const char *name, const json_t *part,
                     struct error *error)
{
    uint64_t whole_key = json_member_bits(part, "part-of");
    char holder[32];
    json_auto_t *liens = NULL;
    int err = liens_read(whole_key, &liens, error);

    snprintf(holder, sizeof(holder), "%.*s", (int)strcspn(name, "/"), name);

    const json_t *whole = json_object_get(liens, holder);
    if (whole && !lien_is_part(whole))
        err = json_object_get(whole, "alias")
                  ? replace_lien(whole_key, whole_key, holder, NULL, error)
                  : lien_drop(graph, whole_key, holder, whole, error);
    return err ? err : liens_put(key, name, NULL, error);
}

/* The lien itself is deleted last, so that after a crash it is dropped again. */
int lien_drop(struct graph *graph, uint64_t key, const char *holder, const json_t *entry,
              struct error *error)
{
    if (lien_is_part(entry))
        return drop_part(graph, key, holder, entry, error);

    uint64_t twin = json_member_bits(entry, "twin");
    bool takes_over = json_object_get(entry, "alias");
    int err = takes_over && graph->change ? graph->make_final(graph->change, error) : 0;

    if (!err && json_member_is_true(entry, "bound"))
        err = note_write(own_note_name(holder).text, json_pack("{s:b}", "overruled", true), error);
    if (!err && twin) {
        json_auto_t *bound =
            json_pack("{s:O*, s:b, s:O*, s:O*}", "type", json_object_get(entry, "type"), "bound",
                      true, "reason", json_object_get(entry, "reason"), "parts",
                      json_object_get(entry, "twin-parts"));

        err = replace_lien(twin, twin, holder, bound, error);
    }
    if (!err)
        err = lien_remove_parts(entry, NULL, error);
    if (err)
        return err;
    return takes_over ? take_over(key, holder, entry, error) : liens_put(key, holder, NULL, error);
}

int liens_find(const struct viola_node *node, const char *holder, uint64_t *key, json_t **liens,
               struct error *error)
{
    int err = liens_read(*key = lien_key(node), liens, error);
    uint64_t predecessor = liens_predecessor(node, *liens);

    if (!predecessor || json_object_get(*liens, holder))
        return err;
    json_decref(*liens);
    return liens_read(*key = predecessor, liens, error);
}

int viola_set_lien(struct viola_node *node, struct viola_child *child, enum viola_lien lien,
                   const char *reason)
{
    if (!node_is_open(child->node))
        return viola_fail(node, -VIOLA_GONE, "'%s' is not open", child->node->name);
    if (node->overlay)
        return 0;
    /* Not before the change is final: an undo or a crash would put the child back under its old
     * parent, without the data that this node holds. */
    if (lien == VIOLA_BOUND && child == node->children && node->graph->change &&
        node_is_open(node) && node->before.was_closed)
        return -EAGAIN;

    const char *holder = lien_holder(node);
    uint64_t key;
    json_auto_t *liens = NULL;
    json_auto_t *entry =
        lien == VIOLA_NO_LIEN ? NULL : lien_entry(node, lien == VIOLA_BOUND, reason);

    LOCK_TO_END_OF_BLOCK(&node->graph->lien_lock);
    int err = liens_find(child->node, holder, &key, &liens, node_reason(node));
    /* The data may have moved to another node beneath. */
    uint64_t old_key = child->lien_key ? child->lien_key : key;

    if (!err && entry)
        err = lien_add_parts(entry, "parts", child->node, holder, node_reason(node));
    if (!err)
        err = replace_lien(old_key, key, holder, entry, node_reason(node));
    child->is_bound = err ? child->is_bound : lien == VIOLA_BOUND;
    child->lien_key = err ? child->lien_key : key;
    return err;
}

int viola_get_lien(struct viola_node *node, struct viola_child *child)
{
    uint64_t key;
    json_auto_t *liens = NULL;

    if (!node_is_open(child->node))
        return VIOLA_NO_LIEN;
    mutex_lock(&node->graph->lien_lock);
    int err = liens_find(child->node, lien_holder(node), &key, &liens, node_reason(node));
    mutex_unlock(&node->graph->lien_lock);

    const json_t *entry = json_object_get(liens, lien_holder(node));
    if (entry && !child->lien_key)
        child->lien_key = key;
    if (err || !entry)
        return err ? err : VIOLA_NO_LIEN;
    return json_member_is_true(entry, "bound") ? VIOLA_BOUND : VIOLA_WATCHED;
}

int viola_set_twins(struct viola_node *node, const char *reason)
{
    int err = viola_child_count(node) == 2 && node->spec->is_transparent &&
                      node_is_open(node->children[1].node)
                  ? 0
                  : viola_fail(node, EINVAL, "its children cannot be twins");

    if (!err && node->overlay)
        return viola_fail(node, ENOSPC, "it has no space to record that");
    LOCK_TO_END_OF_BLOCK(&node->graph->lien_lock);
    for (size_t i = 0; !err && i < 2; i++) {
        json_auto_t *entry = lien_entry(node, false, reason);
        const struct viola_node *first = node->children[0].node, *own = node->children[i].node,
                                *twin = node->children[1 - i].node;
        const char *holder = lien_holder(node);

        json_object_set_new(entry, "twin", json_bits(lien_key(twin)));
        if (i)
            json_object_set_new(entry, "alias",
                                json_pack("{s:o, s:o}", "identity", json_bits(first->id.identity),
                                          "fingerprint", json_bits(first->id.fingerprint)));
        err = lien_add_parts(entry, "parts", own, holder, node_reason(node));
        if (!err)
            err = lien_add_parts(entry, "twin-parts", twin, holder, node_reason(node));
        if (!err)
            err = replace_lien(lien_key(own), lien_key(own), holder, entry, node_reason(node));
    }
    return err;
}

bool viola_has_taken_over(const struct viola_child *child)
{
    return lien_base(child->node)->id.twin_alias.is_set;
}

int viola_save_note(struct viola_node *node, const void *data, size_t size)
{
    char hex[2 * VIOLA_MAX_NOTE + 1];

    if (size > VIOLA_MAX_NOTE)
        return viola_fail(node, E2BIG, "its note is too large");
    if (node->overlay)
        return 0;

    json_t *note =
        size ? json_pack("{s:s}", "bytes", sodium_bin2hex(hex, sizeof(hex), data, size)) : NULL;
    LOCK_TO_END_OF_BLOCK(&node->graph->lien_lock);
    return note_write(own_note_name(lien_holder(node)).text, note, node_reason(node));
}

int viola_load_note(struct viola_node *node, void *data, size_t size)
{
    json_auto_t *note = NULL;
    int err = read_object(own_note_name(lien_holder(node)), &note, node_reason(node));
    const char *hex = json_member_text(note, "bytes");

    memset(data, 0, size);
    if (!err && !hex)
        err = json_member_is_true(note, "overruled") ? VIOLA_OVERRULED : -ENOENT;
    if (hex &&
        sodium_hex2bin(data, size, hex, min_u64(strlen(hex), 2 * size), NULL, NULL, NULL) != 0) {
        memset(data, 0, size);
        err = viola_fail(node, EIO, "its note in state-dir is damaged");
    }
    return err;
}
