/* blank.c: whether `init` may format a child. */
#include <stdlib.h>

#include "graph/check/protection.h"
#include "store/store.h"

/* Enough to hold every signature that libblkid looks for. */
#define FIRST_PROBED (4 * MIB + 64 * KIB)
#define LAST_PROBED (2 * MIB)

bool viola_is_forced(struct viola_node *node, struct viola_child *child)
{
    return node_is_forced(node) || node_is_forced(child->node);
}

void viola_set_fresh(struct viola_node *node)
{
    node->before.was_blank = true;
}

/* Whether all the node's data comes from nodes that this `init` has formatted. */
static bool is_fresh(const struct viola_node *node)
{
    size_t count = viola_child_count(node);

    for (size_t i = 0; !node->before.was_blank && i < count; i++)
        if (!is_fresh(node->children[i].node))
            return false;
    return node->before.was_blank || (count && !node->spec->has_store);
}

static bool name_label(const struct disk_ends *ends, struct error *found)
{
    for (size_t at = 0; at <= AREA_STRIDE && at + BLOCK_BYTES <= ends->first_length;
         at += AREA_STRIDE) {
        const struct label *label = (const struct label *)((const char *)ends->first + at);

        if (!label_is_valid(label))
            continue;
        if (label->seal.version > FORMAT_VERSION)
            error_format(found, "a node of a newer Viola");
        else
            error_format(found, "another Viola node (%s '%s')", label->type, label->name);
        return true;
    }
    return false;
}

static bool name_data(const struct disk_ends *ends, struct error *found)
{
    size_t blank = min_u64(ends->size, MIB);
    bool is_at_start = !is_all_zero(ends->first, blank);

    error_format(found, "data in its %s MiB", is_at_start ? "first" : "last");
    return is_at_start || !is_all_zero((const char *)ends->last + ends->last_length - blank, blank);
}

/* Aligned, or the number of reads would depend on the address, and no simulation would replay. */
void *probe_buffer(size_t length)
{
    void *buffer = aligned_alloc(PAGE_BYTES, align_up(length + 1, PAGE_BYTES));

    if (!buffer)
        log_fatal("out of memory");
    return buffer;
}

static bool name_contents(struct viola_child *edge, bool has_begun, struct error *found)
{
    uint64_t size = edge->node->size;
    struct disk_ends ends = {size, .first_length = min_u64(size, FIRST_PROBED),
                             .last_length = min_u64(size, LAST_PROBED)};

    ends.first = probe_buffer(ends.first_length);
    ends.last = probe_buffer(ends.last_length);
    int err = copy_read((struct copy){edge, 0}, ends.first, ends.first_length);
    if (!err)
        err = copy_read((struct copy){edge, size - ends.last_length}, ends.last, ends.last_length);
    if (err)
        error_format(found, "something that cannot be read (%s)", strerror(-err));

    bool is_signed = !err && ends.first_length >= BLOCK_BYTES && label_is_valid(ends.first);
    if (is_signed && has_begun)
        signature_hide(ends.first);

    /* A label that another program has overwritten in part is not what the disk holds now. */
    bool has_contents = err || ((!is_signed || has_begun) && host->name_signature(&ends, found)) ||
                        (!has_begun && (name_label(&ends, found) ||
                                        (!is_fresh(edge->node) && name_data(&ends, found))));
    free(ends.first);
    free(ends.last);
    return has_contents;
}

int viola_check_blank(struct viola_node *node, struct viola_child *child, bool has_begun)
{
    struct error found;
    int err = protection_check_edge(node, child);

    if (err || viola_is_forced(node, child) || !name_contents(child, has_begun, &found))
        return err;
    return viola_fail(node, EEXIST,
                      "'%s' is not blank: it holds %s; name a blank disk, or, only if that data is "
                      "no longer needed, 'violactl init --force %s' overwrites it",
                      viola_child_name(child), found.text,
                      node->store && node->store->is_running ? viola_child_name(child)
                                                             : node->name);
}
