/* buffer.h: the fixed pool of counted, page-aligned I/O buffers, and reserves beside it. */
#pragma once

#include "runtime/wait.h"

#define BUFFER_LARGEST (32 * MIB)

void buffer_pool_create(size_t bytes);
size_t buffer_pool_capacity(void);
size_t buffer_pool_available(void);

/* Gives the memory of unused buffers back. */
void buffer_pool_shrink(void);

/* Make memory resident. buffer_pool_populate() is slow, and any thread may call it. */
void buffer_pool_populate(void);
void buffer_reserves_populate(void);
void extra_memory_populate(void); /* from viola_map_extra(); may wait */

/* Woken whenever a buffer returns. */
extern struct wait_queue buffer_returned;

/* What a buffer of this size takes from the pool. */
size_t buffer_cost(size_t size);

/* NULL if the pool has none now. Return it with viola_buffer_put(). */
void *buffer_try(size_t size);

/* What the buffer that contains `data` takes from the pool. Zero for a reserve, or other memory. */
size_t buffer_cost_at(const void *data);

/* One buffer that only its owner can take, so that the owner can always make progress. */
struct reserve {
    struct link link;
    char *memory;
    size_t size;
    unsigned references;
    bool is_charge;
};

/* Fails with -ENOMEM once reserves would take half of the pool. */
int reserve_create(struct reserve *reserve, size_t size);
void reserve_destroy(struct reserve *reserve);

/* Counts memory that was mapped elsewhere against the pool, and keeps it resident with the rest. */
int reserve_charge(struct reserve *reserve, void *memory, size_t size);

/* The memory for the stores' pages, which is a share of its own. */
void *buffer_metadata_memory(size_t *size);

/* From the pool if possible, and otherwise the reserve. May wait. */
void *buffer_get(struct reserve *reserve, size_t size);

/* Adds a reference to the buffer that contains `data`. Returns false if `data` is in no buffer. */
bool buffer_hold(const void *data);
