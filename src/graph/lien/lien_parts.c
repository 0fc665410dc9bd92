/*
 * lien_parts.c: repeats a lien on the nodes beneath the held node.
 *
 * The data of a slice, a concat or a crypt node can also be reached through its children. So a lien
 * on such a node is repeated on each child, down to the disks and stores. Each of these parts has
 * the type of the layer through which it is held, and so lapses when the config lacks that layer.
 * The lien lists its parts, and each part names the lien, so that they are dropped together.
 *
 * A kernel partition, or a loop device with an offset, counts as a slice of its whole disk or file,
 * although no node stands for that disk.
 */
#include <inttypes.h>
#include <stdio.h>

#include "base/text.h"
#include "graph/lien/lien.h"

/* `partition` is the key of the kernel partition through which the span is held, or zero. */
static void add_part(json_t *parts, uint64_t key, const char *name, const char *type,
                     struct span span, uint64_t partition)
{
    json_array_append_new(parts, json_pack("{s:o, s:s, s:s, s:o, s:o, s:o*}", "key", json_bits(key),
                                           "name", name, "type", type, "start",
                                           json_bits(span.start), "end", json_bits(span.end),
                                           "partition", partition ? json_bits(partition) : NULL));
}

/* `path` tells apart the ways by which one holder reaches a disk. */
static int list_parts(const struct viola_node *node, const char *holder, uint64_t path,
                      json_t *parts, struct error *error)
{
    char name[48];
    int err = 0;

    node = lien_base(node);
    if (node->spec->has_store || node->volume.target || spec_has_flag(node->spec, VIOLA_PATHS))
        return 0;
    path = hash_number(path, node->backing.whole ? lien_key(node) : node->claim.start);
    snprintf(name, sizeof(name), "%s/%016" PRIx64, holder, path);
    if (node->backing.whole)
        add_part(parts, node->backing.whole, name, "partition", node->backing.span, lien_key(node));
    for (size_t i = 0; !err && i < viola_child_count(node); i++) {
        uint64_t key;
        json_auto_t *liens = NULL;

        err = liens_find(node->children[i].node, name, &key, &liens, error);
        add_part(parts, key, name, node->layer->name, node->claim, 0);
        if (!err)
            err = list_parts(node->children[i].node, holder, path, parts, error);
    }
    return err;
}

int lien_add_parts(json_t *entry, const char *member, const struct viola_node *node,
                   const char *holder, struct error *error)
{
    json_auto_t *parts = json_array();
    int err = list_parts(node, holder, 0, parts, error);

    if (json_array_size(parts))
        json_object_set(entry, member, parts);
    return err;
}

int lien_put_parts(uint64_t key, const json_t *entry, struct error *error)
{
    int err = 0;

    json_for_each (part, json_object_get(entry, "parts")) {
        const char *name = json_member_text(part, "name");

        if (!err && name)
            err = liens_put(
                json_member_bits(part, "key"), name,
                json_pack("{s:O*, s:O*, s:O*, s:O*, s:O*, s:O*, s:o}", "partition",
                          json_object_get(part, "partition"), "type", json_object_get(part, "type"),
                          "start", json_object_get(part, "start"), "end",
                          json_object_get(part, "end"), "bound", json_object_get(entry, "bound"),
                          "reason", json_object_get(entry, "reason"), "part-of", json_bits(key)),
                error);
    }
    return err;
}

static bool lists_part(const json_t *entry, const json_t *wanted)
{
    json_for_each (part, json_object_get(entry, "parts"))
        if (json_member_bits(part, "key") == json_member_bits(wanted, "key") &&
            json_equal(json_object_get(part, "name"), json_object_get(wanted, "name")))
            return true;
    return false;
}

int lien_remove_parts(const json_t *old, const json_t *entry, struct error *error)
{
    int err = 0;

    json_for_each (part, json_object_get(old, "parts"))
        if (!err && json_member_text(part, "name") && !lists_part(entry, part))
            err = liens_put(json_member_bits(part, "key"), json_member_text(part, "name"), NULL,
                            error);
    return err;
}

/* A slice or partition that starts at the same byte is the held node itself, and has the lien. */
bool lien_is_overlapped(const json_t *entry, const struct viola_node *node)
{
    struct span held = {json_member_bits(entry, "start"), json_member_bits(entry, "end")};
    uint64_t partition = node->backing.whole ? lien_key(node) : 0;
    struct span span = partition ? node->backing.span : node->claim;

    if (!json_member_text(entry, "type") || spec_is_idle(node->spec))
        return false;
    /* The lien is on the whole disk. For a slice, the disk's own node has checked that lien. */
    if (held.start == held.end)
        return partition;
    return spans_overlap(held, span) &&
           (held.start != span.start || json_member_bits(entry, "partition") != partition);
}
