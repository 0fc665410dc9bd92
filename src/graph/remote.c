/* remote.c: what a remote sink may ask of the engine. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "graph/graph.h"
#include "graph/job.h"
#include "graph/tenure.h"
#include "runtime/host.h"

/* The file's first page holds the boot in which it was made. */
struct lasting {
    struct shared_file file;
    struct reserve charge;
    char name[32];
};

static int map(struct shared_file *file, size_t size, struct error *error)
{
    int err = host->map_shared(file, error);

    if (!err && file->size > PAGE_BYTES && *(uint64_t *)file->memory == host->boot)
        return 0;
    if (!err)
        host->unmap_shared(file, false);
    else if (err != -ENOENT)
        return err;
    file->size = PAGE_BYTES + align_up(max_u64(size, 1), PAGE_BYTES);
    err = host->map_shared(file, error);
    if (!err)
        *(uint64_t *)file->memory = boot_stamp();
    return err;
}

int viola_map_lasting(struct viola_node *node, uint64_t key, size_t *size, void **memory)
{
    struct lasting *lasting = node->lasting = must_calloc(1, sizeof(*lasting));

    snprintf(lasting->name, sizeof(lasting->name), "sink-%016" PRIx64, key);
    lasting->file.name = lasting->name;

    int err = map(&lasting->file, *size, node_reason(node));
    if (!err && reserve_charge(&lasting->charge, lasting->file.memory, lasting->file.size) < 0)
        err = viola_fail(node, ENOMEM, "no room for its buffer; raise 'memory'");
    if (err) {
        viola_unmap_lasting(node, true);
        return err;
    }
    *size = lasting->file.size - PAGE_BYTES;
    *memory = (char *)lasting->file.memory + PAGE_BYTES;
    return 0;
}

void viola_unmap_lasting(struct viola_node *node, bool keeps)
{
    struct lasting *lasting = node->lasting;

    if (!lasting)
        return;
    node->lasting = NULL;
    reserve_destroy(&lasting->charge);
    if (lasting->file.memory)
        host->unmap_shared(&lasting->file, !keeps || node->is_written_off || warden);
    free(lasting);
}

void viola_set_far_disk(struct viola_node *node, uint64_t name)
{
    node->backing.lasting = name;
}

void viola_set_replaced(struct viola_node *node)
{
    node->must_reopen |= node->is_written_off;
    if (node->is_written_off)
        graph_ask_for_retry(node->graph);
}

bool viola_is_remote(const struct viola_child *child)
{
    return child->node && node_is_remote(child->node);
}

bool node_is_remote(const struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (node_is_remote(node->children[i].node))
            return true;
    return node->layer->flags & VIOLA_REMOTE;
}
