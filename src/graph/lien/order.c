/*
 * order.c: guards the order and sizes of children that are laid end to end, as in a `concat`.
 *
 * Such a node has no label, so state-dir keeps the list of its children. A copy of the list lies
 * under the node's name and under each child, so it is found as long as any of those is unchanged.
 */
#include "base/text.h"
#include "graph/core/graph.h"
#include "graph/core/note.h"
#include "graph/lien/lien.h"

/* Unlike lien_key(), this key stays the same for a rolled-back volume and for a new RAM disk. */
static uint64_t child_key(const struct viola_node *node)
{
    node = lien_base(node);
    if (node->volume.target || node->id.ram_id)
        return hash_text(node->volume.target ? lien_key(node->children[0].node) : 0, node->name);
    if (node->id.own || !node->child_count)
        return lien_key(node);
    return hash_number(hash_number(hash_text(0, node->layer->name), node->claim.start),
                       child_key(node->children[0].node));
}

/* Whether a `move` or a mirror has given another node's data to this node, or to one beneath it. */
static bool has_alias(const struct viola_node *node)
{
    return node->id.alias.is_set || node->id.twin_alias.is_set ||
           (node->child_count && !node->id.own && has_alias(node->children[0].node));
}

/* An identity can contain a device number, which another device may have after a boot. So the
 * identity counts only where data has been handed from one node to another. */
static bool is_same_child(const json_t *known, const struct viola_node *child)
{
    return json_member_bits(known, "key") == child_key(child) ||
           (json_member_bits(known, "identity") == child->id.identity &&
            (has_alias(child) || json_member_is_true(known, "alias")));
}

/* The index past the last child gives the note under the node's own name. */
static struct note_name list_name(const struct viola_node *node, size_t index)
{
    if (index < viola_child_count(node))
        return note_name_of("order", child_key(node->children[index].node));

    struct note_name name = note_name_of("order", hash_text(0, node->name));
    /* Daemons that share a state-dir share the notes with a '+', but not their nodes' names. */
    name.text[sizeof("order") - 1] = '.';
    return name;
}

static bool has_child(const struct viola_node *node, const json_t *known)
{
    for (size_t i = 0; i < viola_child_count(node); i++)
        if (is_same_child(known, node->children[i].node))
            return true;
    return false;
}

static int compare(struct viola_node *node, const json_t *list)
{
    for (size_t index = 0; index < json_array_size(list); index++) {
        const json_t *known = json_array_get(list, index);
        const char *name = json_member_text(known, "name");
        uint64_t size = json_member_bits(known, "size");

        if (index >= viola_child_count(node))
            return FAIL(&node->reason, ESTALE, "its child '%s' is missing from 'on'", name);

        const struct viola_node *child = node->children[index].node;
        if (!is_same_child(known, child) && !node_is_forced(child))
            return FAIL(&node->reason, ESTALE, "its child %zu, once '%s' and now '%s', has been %s",
                        index + 1, name, child->name,
                        has_child(node, known) ? "swapped with another" : "replaced");
        if (child->size < size || (child->size > size && index + 1 < json_array_size(list)))
            return FAIL(&node->reason, ESTALE, "'%s' had %ju bytes, and now has %ju", child->name,
                        (uintmax_t)size, (uintmax_t)child->size);
    }
    return 0;
}

/* Devices without a WWN can trade names when they are attached, and then only sizes differ. */
static int check_attachments(struct viola_node *node, const json_t *list)
{
    bool is_unsure[VIOLA_MANY];

    for (size_t i = 0; i < json_array_size(list); i++) {
        const struct viola_node *child = node->children[i].node;
        uint64_t attachments = node_attachments(child);

        is_unsure[i] = attachments && !has_alias(child) &&
                       attachments != json_member_bits(json_array_get(list, i), "attachments");
        for (size_t other = 0; is_unsure[i] && other < i; other++)
            if (is_unsure[other] && node->children[other].node->size == child->size)
                return FAIL(&node->reason, ESTALE,
                            "'%s' and '%s' have no WWN or path in /dev/disk, and may have been "
                            "swapped",
                            node->children[other].node->name, child->name);
    }
    return 0;
}

static bool lays_end_to_end(const struct viola_node *node)
{
    return spec_has_flag(node->spec, VIOLA_END_TO_END);
}

int order_check(struct viola_node *node)
{
    int err = 0;

    if (!lays_end_to_end(node) || node->accept.is_given || node_is_forced(node) ||
        node->graph->may_remap)
        return 0;
    for (size_t i = 0; !err && i <= viola_child_count(node); i++) {
        json_auto_t *note = note_read(list_name(node, i).text);

        err = note && !json_is_object(note)
                  ? FAIL(&node->reason, EIO, "state-dir has a damaged list of its children")
                  : compare(node, json_object_get(note, "children"));
        if (!err && i == viola_child_count(node))
            err = check_attachments(node, json_object_get(note, "children"));
    }
    if (!err)
        return 0;
    return FAIL(&node->reason, -VIOLA_UNDECIDED,
                "%s, so data could be misread; put that right, or 'violactl %s%s' takes the "
                "children as they are",
                node->reason.text, node->graph->is_applying ? "apply --force" : "accept ",
                node->graph->is_applying ? "" : node->name);
}

static void record(struct viola_node *node)
{
    json_t *list = json_array();
    json_auto_t *note = json_pack("{s:o}", "children", list);
    uint64_t hash = hash_text(0, node->name);
    struct error error;
    int err = 0;

    for (size_t i = 0; i < viola_child_count(node); i++) {
        const struct viola_node *child = node->children[i].node;
        uint64_t attachments = node_attachments(child);

        hash =
            hash_number(hash_number(hash_number(hash, child_key(child)), child->size), attachments);
        json_array_append_new(list, json_pack("{s:s, s:o, s:o, s:b, s:o, s:o}", "name", child->name,
                                              "key", json_bits(child_key(child)), "identity",
                                              json_bits(child->id.identity), "alias",
                                              has_alias(child), "size", json_bits(child->size),
                                              "attachments", json_bits(attachments)));
    }
    for (size_t i = 0; !err && hash != node->liens.recorded_order && i <= viola_child_count(node);
         i++) {
        json_auto_t *old = note_read(list_name(node, i).text);

        if (!json_equal(old, note))
            err = note_write(list_name(node, i).text, json_incref(note), &error);
    }
    if (err && log_limit_allows(&node->io.error_log, viola_now()))
        log_about(LEVEL_ERROR, node->name, "cannot record its children: %s", error.text);
    node->liens.recorded_order = err ? 0 : hash;
}

/* Not before the graph has settled, since an `apply` that appends a child can be taken back. */
void graph_record_orders(struct graph *graph)
{
    list_for_each (struct viola_node, node, &graph->nodes)
        if (node_is_open(node) && lays_end_to_end(node))
            record(node);
}
