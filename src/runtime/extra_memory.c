/* extra_memory.c: memory that a layer's keys ask for beyond `memory`. */
#include <sys/mman.h>

#include "runtime/buffer.h"

/* This header lies in the page before the layer's memory. */
struct mapping {
    struct link link;
    size_t size;
};

static struct list mappings;
static struct mutex populating;

void *viola_map_extra(size_t size)
{
    struct mapping *mapping =
        mmap(NULL, PAGE_BYTES + size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    if (mapping == MAP_FAILED)
        return NULL;
    mapping->size = PAGE_BYTES + size;
    list_append(&mappings, &mapping->link);
    return (char *)mapping + PAGE_BYTES;
}

void viola_unmap_extra(void *memory)
{
    struct mapping *mapping = (struct mapping *)((char *)memory - PAGE_BYTES);

    LOCK_TO_END_OF_BLOCK(&populating);
    list_remove(&mappings, &mapping->link);
    munmap(mapping, mapping->size);
}

static void populate(void *mapping)
{
    madvise(mapping, ((struct mapping *)mapping)->size, MADV_POPULATE_WRITE);
}

void extra_memory_populate(void)
{
    LOCK_TO_END_OF_BLOCK(&populating);
    list_for_each (struct mapping, mapping, &mappings)
        viola_offload(populate, mapping);
}
