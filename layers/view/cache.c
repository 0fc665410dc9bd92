/* cache.c: a class's most recently used chunks. */
#include <stdlib.h>

#include "view.h"

struct slot {
    TAILQ_ENTRY(slot) by_age;
    LIST_ENTRY(slot) in_bucket;
    const struct file *file; /* NULL if it is unused */
    uint64_t offset;
};

LIST_HEAD(bucket, slot);

struct cache {
    char *memory;
    size_t count;
    TAILQ_HEAD(, slot) by_age; /* the next to be taken first */
    struct bucket *buckets;
    struct slot slots[];
};

void cache_destroy(struct cache *cache)
{
    if (!cache)
        return;
    if (cache->memory)
        viola_unmap_extra(cache->memory);
    free(cache->buckets);
    free(cache);
}

static struct cache *create(size_t count)
{
    struct cache *cache = calloc(1, sizeof(*cache) + count * sizeof(struct slot));

    if (!cache || !(cache->buckets = calloc(count, sizeof(*cache->buckets))) ||
        !(cache->memory = viola_map_extra(count * CHUNK_BYTES))) {
        cache_destroy(cache);
        return NULL;
    }
    cache->count = count;
    TAILQ_INIT(&cache->by_age);
    for (size_t i = 0; i < count; i++)
        TAILQ_INSERT_TAIL(&cache->by_age, &cache->slots[i], by_age);
    return cache;
}

static struct bucket *bucket_of(const struct cache *cache, const struct file *file, uint64_t offset)
{
    return &cache->buckets[(file->identity + offset / CHUNK_BYTES) % cache->count];
}

static char *use(struct cache *cache, struct slot *slot)
{
    TAILQ_REMOVE(&cache->by_age, slot, by_age);
    TAILQ_INSERT_TAIL(&cache->by_age, slot, by_age);
    return cache->memory + (size_t)(slot - cache->slots) * CHUNK_BYTES;
}

const char *cache_find(const struct file *file, uint64_t offset)
{
    struct cache *cache = file->recipe->class->cache;
    struct slot *slot;

    if (cache)
        LIST_FOREACH (slot, bucket_of(cache, file, offset), in_bucket)
            if (slot->file == file && slot->offset == offset)
                return use(cache, slot);
    return NULL;
}

bool cache_put(const struct file *file, uint64_t offset, const char *data, size_t length)
{
    struct class *class = file->recipe->class;

    if (!class->cache && !(class->cache = create(class->limits.cache / CHUNK_BYTES)))
        return false;
    if (cache_find(file, offset))
        return true;

    struct slot *slot = TAILQ_FIRST(&class->cache->by_age);
    if (slot->file)
        LIST_REMOVE(slot, in_bucket);
    slot->file = file;
    slot->offset = offset;
    LIST_INSERT_HEAD(bucket_of(class->cache, file, offset), slot, in_bucket);
    memcpy(use(class->cache, slot), data, length);
    return true;
}

void cache_forget(struct class *class, const struct view *view)
{
    struct cache *cache = class->cache;

    for (size_t i = 0; cache && i < cache->count; i++) {
        struct slot *slot = &cache->slots[i];

        if (!slot->file || slot->file->view != view)
            continue;
        slot->file = NULL;
        LIST_REMOVE(slot, in_bucket);
        TAILQ_REMOVE(&cache->by_age, slot, by_age);
        TAILQ_INSERT_HEAD(&cache->by_age, slot, by_age);
    }
}
