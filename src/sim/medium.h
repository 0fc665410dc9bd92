/*
 * medium.h: the bytes of a disk with a volatile cache.
 *
 * A write is in flight, then cached, then durable once a flush that began after its end has ended.
 * When the process dies, any sectors of a write in flight may land. When the power fails, any
 * sectors of a cached write may.
 */
#pragma once

#include "sim/world.h"

void medium_create(struct disk *disk, uint64_t size);
void medium_resize(struct disk *disk, uint64_t size);
void medium_read(const struct disk *disk, const struct viola_request *request);

/* Into the cache. `ended_at` is zero while the request has not ended. */
void medium_write(struct disk *disk, const struct viola_request *request, struct span part,
                  uint64_t ended_at);
void medium_write_partly(struct disk *disk, const struct viola_request *request);
void medium_persist(struct disk *disk, uint64_t before);
void medium_cut_power(struct disk *disk);

/* Whether writing there would take more space from the host. */
bool medium_has_hole(const struct disk *disk, struct span span);

/* These changes are durable at once, and the daemon is not told of them. */
void medium_overwrite(struct disk *disk, const void *data, struct span span);
void medium_flip_bit(struct disk *disk, uint64_t offset);
