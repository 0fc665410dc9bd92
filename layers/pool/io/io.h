/* io.h: the requests of a volume. */
#pragma once

#include "../map/edit.h"

#define GATHERED_BYTES (128 * VIOLA_KIB) /* also the buffer that evacuation moves a row through */

/* volume_write() also takes a zero request, and leaves its blocks allocated. */
viola_handler volume_read, volume_write, volume_clear, volume_extents;
int version_read(struct pool *pool, struct version *version, const struct viola_request *request);

/* Does each block of a request at its address. Address zero reads as zeroes, and is not written. */
int transfer_blocks(struct pool *pool, const struct viola_request *request,
                    const uint64_t *addresses);

/* Writes a small request to consecutive new blocks, together with its neighbours on the member. */
int gather_write(struct pool *pool, const struct viola_request *request, uint64_t address);

/* Makes holes of a request's range. A trim may leave data when the pool is full. */
int clear_range(const struct volume *volume, const struct viola_request *request);

/* Unmaps what a volume has past its end. The caller has locked the catalog. */
int clear_tail(struct pool *pool, struct version *volume);
