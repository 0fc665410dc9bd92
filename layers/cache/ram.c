/* ram.c: slots in RAM, and a hash table that is chained through them. Zeroed memory is empty. */
#include <stdlib.h>

#include "cache.h"

/* A link is a slot number plus one, and an owner is a block number plus one. */
struct ram {
    char *data;
    uint64_t slot_count;
    uint64_t *owners;
    uint32_t *states, *links, *buckets;
};

struct ram *ram_create(uint64_t slot_count)
{
    size_t size = slot_count * (BLOCK_BYTES + sizeof(uint64_t) + 3 * sizeof(uint32_t));
    struct ram *ram = calloc(1, sizeof(*ram));
    char *memory = ram ? viola_map_extra(size) : NULL;

    if (!memory) {
        free(ram);
        return NULL;
    }
    *ram = (struct ram){memory, slot_count, (uint64_t *)(memory + slot_count * BLOCK_BYTES)};
    ram->states = (uint32_t *)(ram->owners + slot_count);
    ram->links = ram->states + slot_count;
    ram->buckets = ram->links + slot_count;
    return ram;
}

void ram_destroy(struct ram *ram)
{
    viola_unmap_extra(ram->data);
    free(ram);
}

/* The link to the block's slot, or the end of its chain. */
static uint32_t *find(const struct ram *ram, uint64_t block)
{
    uint32_t *link = &ram->buckets[hash_block(block) * ram->slot_count >> 32];

    while (*link && ram->owners[*link - 1] != block + 1)
        link = &ram->links[*link - 1];
    return link;
}

struct entry ram_get(const struct ram *ram, uint64_t block)
{
    uint32_t link = *find(ram, block);

    return link ? (struct entry){link - 1, ram->states[link - 1]} : (struct entry){0};
}

void ram_set(struct ram *ram, uint64_t block, struct entry entry)
{
    uint32_t *link = find(ram, block);

    if (*link) {
        ram->owners[*link - 1] = 0;
        *link = ram->links[*link - 1];
    }
    if (!entry.state)
        return;
    ram->owners[entry.slot] = block + 1;
    ram->states[entry.slot] = entry.state;
    ram->links[entry.slot] = *link;
    *link = entry.slot + 1;
}

uint32_t ram_drop(struct ram *ram, struct blocks blocks)
{
    uint32_t flags = 0;

    for (uint64_t slot = 0; slot < ram->slot_count; slot++) {
        if (ram->owners[slot] <= blocks.first || ram->owners[slot] > blocks.end)
            continue;
        flags |= ram->states[slot];
        ram_set(ram, ram->owners[slot] - 1, (struct entry){0});
    }
    return flags;
}

const uint64_t *ram_owners(const struct ram *ram, uint64_t group)
{
    return ram->owners + group * WINDOW_BLOCKS;
}

char *ram_slot(const struct ram *ram, uint32_t slot)
{
    return ram->data + slot * BLOCK_BYTES;
}
