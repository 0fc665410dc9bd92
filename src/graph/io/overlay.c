/* overlay.c: keeps writes as a list of patches, whose buffers count against `memory`. */
#include "graph/io/overlay.h"

#include "graph/io/request.h"
#include "runtime/extents.h"

#define LONGEST_PATCH (256 * KIB)

/* All overlays together take at most 1/POOL_SHARE of the buffer pool. */
#define POOL_SHARE 2

/* Copies of metadata go to each member in turn, and can share a buffer. */
#define PATCHES_SEARCHED_FOR_COPY 8

struct patch {
    const struct viola_child *edge;
    uint64_t offset, length;
    char *data;  /* NULL for zeroes */
    size_t cost; /* zero if the data is an earlier patch's */
};

static size_t pool_bytes_taken;

static void set_edges(struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        node->children[i].overlay = node->overlay;
}

void overlay_create(struct viola_node *node)
{
    node->overlay = must_calloc(1, sizeof(*node->overlay));
    set_edges(node);
}

void overlay_destroy(struct viola_node *node)
{
    struct overlay *overlay = node->overlay;

    if (!overlay)
        return;
    for (size_t i = 0; i < overlay->count; i++) {
        if (overlay->patches[i].cost)
            viola_buffer_put(overlay->patches[i].data);
        pool_bytes_taken -= overlay->patches[i].cost;
    }
    free(overlay->patches);
    free(overlay);
    node->overlay = NULL;
    set_edges(node);
}

static char *find_copy(const struct overlay *overlay, const char *data, uint64_t length)
{
    for (size_t i = subtract_or_zero(overlay->count, PATCHES_SEARCHED_FOR_COPY); i < overlay->count;
         i++) {
        const struct patch *patch = &overlay->patches[i];

        if (patch->data && patch->length == length && memcmp(patch->data, data, length) == 0)
            return patch->data;
    }
    return NULL;
}

static int add_data(struct viola_child *edge, uint64_t offset, uint64_t length, const char *data)
{
    struct overlay *overlay = edge->overlay;
    struct patch patch = {edge, offset, length, find_copy(overlay, data, length)};

    if (!patch.data) {
        patch.cost = buffer_cost(length);
        if (pool_bytes_taken + patch.cost > buffer_pool_capacity() / POOL_SHARE ||
            !(patch.data = buffer_try(length)))
            return -ENOSPC;
        pool_bytes_taken += patch.cost;
        memcpy(patch.data, data, length);
    }
    *APPEND(overlay->patches, overlay->count) = patch;
    return 0;
}

static int add_patches(struct viola_child *edge, const struct viola_request *request)
{
    struct overlay *overlay = edge->overlay;
    int err = 0;

    if (request->op == VIOLA_ZERO)
        *APPEND(overlay->patches, overlay->count) =
            (struct patch){edge, request->offset, request->length};
    for (uint64_t done = 0; !err && request->op == VIOLA_WRITE && done < request->length;
         done += LONGEST_PATCH)
        err = add_data(edge, request->offset + done, min_u64(request->length - done, LONGEST_PATCH),
                       (const char *)request->data + done);
    return err;
}

static void apply_patches(const struct viola_child *edge, const struct viola_request *read)
{
    for (size_t i = 0; i < edge->overlay->count; i++) {
        const struct patch *patch = &edge->overlay->patches[i];
        uint64_t start = max_u64(patch->offset, read->offset);
        uint64_t end = min_u64(patch->offset + patch->length, read->offset + read->length);

        if (patch->edge != edge || start >= end)
            continue;

        char *target = (char *)read->data + (start - read->offset);
        if (patch->data)
            memcpy(target, patch->data + (start - patch->offset), end - start);
        else
            memset(target, 0, end - start);
    }
}

int overlay_submit(struct viola_child *edge, const struct viola_request *request)
{
    if (!node_is_open(edge->node))
        return VIOLA_GONE;
    if (op_changes_data(request->op))
        return edge->overlay->is_sealed ? -ENOSPC : add_patches(edge, request);
    /* The child's holes may lie under patches. */
    if (request->op == VIOLA_EXTENTS)
        viola_extent_add(request, request->length, 0);
    if (request->op != VIOLA_READ)
        return 0;

    int err = node_submit(edge->node, request);
    if (!err)
        apply_patches(edge, request);
    return err;
}
