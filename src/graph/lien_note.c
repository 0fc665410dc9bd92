/* lien_note.c: liens and notes as a layer sets them, and as they lie in state-dir. */
#include <inttypes.h>
#include <sodium.h>
#include <stdio.h>
#include <string.h>

#include "base/text.h"
#include "graph/graph.h"
#include "graph/lien.h"
#include "graph/note.h"
#include "graph/stateful.h"

struct note_name {
    char text[32];
};

/* No node's name has a '+'. */
static struct note_name name_of(const char *kind, uint64_t key)
{
    struct note_name name;

    snprintf(name.text, sizeof(name.text), "%s+%016" PRIx64, kind, key);
    return name;
}

const struct viola_node *lien_base(const struct viola_node *node)
{
    while (spec_is_transparent(node->spec) && !node->spec->has_changing_members)
        node = node->children[0].node;
    return node;
}

static uint64_t hash_children(uint64_t hash, const struct viola_node *node)
{
    for (size_t i = 0; i < viola_child_count(node); i++)
        hash = hash_number(hash, lien_key(node->children[i].node));
    return hash;
}

uint64_t lien_key(const struct viola_node *node)
{
    node = lien_base(node);
    if (node->spec->backing_path)
        return node->backing.lasting ? node->backing.lasting
                                     : hash_text(0, node->spec->backing_path);
    if (node->own_identity)
        return node->own_identity;
    if (!node->child_count)
        return hash_text(node->ram_id, node->name);
    /* More children can be appended to one that lays them end to end. */
    if (spec_has_flag(node->spec, VIOLA_END_TO_END))
        return hash_number(spec_layout_hash(node->spec), lien_key(node->children[0].node));
    return hash_children(hash_number(hash_text(0, node->layer->name), node->claim.start), node);
}

static uint64_t placement_of(const struct viola_node *node)
{
    return hash_children(hash_text(0, node->layer->name), node);
}

const char *lien_holder(const struct viola_node *node)
{
    return text_intern(name_of("by", node->store ? store_id(node) : placement_of(node)).text);
}

json_t *liens_read(uint64_t key)
{
    json_t *liens = note_read(name_of("liens", key).text);

    if (json_is_object(liens))
        return liens;
    json_decref(liens);
    return json_object();
}

int liens_put(struct graph *graph, uint64_t key, const char *holder, json_t *entry,
              struct error *error)
{
    mutex_lock(&graph->noting);
    json_t *liens = liens_read(key), *old = json_object_get(liens, holder);
    bool is_same = entry ? json_equal(entry, old) : !old;

    if (entry)
        json_object_set_new(liens, holder, entry);
    else
        json_object_del(liens, holder);

    int err = is_same ? 0
                      : note_write(name_of("liens", key).text,
                                   json_object_size(liens) ? json_incref(liens) : NULL, error);
    json_decref(liens);
    mutex_unlock(&graph->noting);
    return err;
}

static json_t *entry_for(const struct viola_node *node, bool is_bound, const char *reason)
{
    struct error text;

    error_format(&text, "%.200s", reason ? reason : "");
    return json_pack("{s:s, s:b, s:o}", "type", node->layer->name, "bound", is_bound, "reason",
                     json_text(text.text));
}

int viola_set_lien(struct viola_node *node, struct viola_child *child, enum viola_lien lien,
                   const char *reason)
{
    if (!node_is_open(child->node))
        return viola_fail(node, -VIOLA_GONE, "'%s' is not open", child->node->name);

    uint64_t key = lien_key(child->node), before = child->lien_key;
    const char *holder = lien_holder(node);
    int err = liens_put(node->graph, key, holder,
                        lien == VIOLA_NO_LIEN ? NULL : entry_for(node, lien == VIOLA_BOUND, reason),
                        &node->reason);

    /* The data has moved to another node beneath. */
    if (!err && before && before != key)
        err = liens_put(node->graph, before, holder, NULL, &node->reason);
    child->lien_key = err ? before : key;
    return err;
}

int viola_get_lien(struct viola_node *node, struct viola_child *child)
{
    if (!node_is_open(child->node))
        return VIOLA_NO_LIEN;

    json_t *liens = liens_read(lien_key(child->node));
    const json_t *entry = json_object_get(liens, lien_holder(node));
    int lien = !entry                                ? VIOLA_NO_LIEN
               : json_member_is_true(entry, "bound") ? VIOLA_BOUND
                                                     : VIOLA_WATCHED;
    if (entry && !child->lien_key)
        child->lien_key = lien_key(child->node);
    json_decref(liens);
    return lien;
}

int viola_set_twins(struct viola_node *node, const char *reason)
{
    int err = viola_child_count(node) == 2 && spec_is_transparent(node->spec) &&
                      node_is_open(node->children[1].node)
                  ? 0
                  : viola_fail(node, EINVAL, "its children cannot be twins");

    for (size_t i = 0; !err && i < 2; i++) {
        json_t *entry = entry_for(node, false, reason);
        const struct viola_node *first = node->children[0].node;

        json_object_set_new(entry, "twin", json_bits(lien_key(node->children[1 - i].node)));
        if (i)
            json_object_set_new(entry, "alias",
                                json_pack("{s:o, s:o}", "identity", json_bits(first->identity),
                                          "fingerprint", json_bits(first->fingerprint)));
        err = liens_put(node->graph, lien_key(node->children[i].node), lien_holder(node), entry,
                        &node->reason);
    }
    return err;
}

int viola_save_note(struct viola_node *node, const void *data, size_t size)
{
    char hex[2 * VIOLA_MAX_NOTE + 1];

    if (size > VIOLA_MAX_NOTE)
        return viola_fail(node, E2BIG, "its note is too large");

    json_t *note =
        size ? json_pack("{s:s}", "bytes", sodium_bin2hex(hex, sizeof(hex), data, size)) : NULL;
    mutex_lock(&node->graph->noting);
    int err = note_write(name_of("note", placement_of(node)).text, note, &node->reason);
    mutex_unlock(&node->graph->noting);
    return err;
}

int viola_load_note(struct viola_node *node, void *data, size_t size)
{
    json_t *note = note_read(name_of("note", placement_of(node)).text);
    const char *hex = json_member_text(note, "bytes");

    memset(data, 0, size);
    bool is_found = hex && sodium_hex2bin(data, size, hex, min_u64(strlen(hex), 2 * size), NULL,
                                          NULL, NULL) == 0;
    if (!is_found)
        memset(data, 0, size);
    json_decref(note);
    return is_found ? 0 : -ENOENT;
}
