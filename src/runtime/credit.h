/*
 * credit.h: how much of the pools a client may take now.
 *
 * A client's share is a fraction of what is still free, so each greedy client gets less than the
 * one before. Once the shares have run out, memory is rationed: a client can have up to
 * CREDIT_FLOOR, but must not keep that while the daemon waits for the client. So stuck clients
 * never hold the whole pool.
 */
#pragma once

#include "base/util.h"

#define CREDIT_FLOOR (64 * KIB)
#define CREDIT_MAX_REQUESTS 128

/* Requests, and the pool bytes that they hold. */
struct usage {
    size_t requests, bytes;
};

/* A client's usage lasts until it has taken the reply. */
struct credit {
    struct usage usage;
    size_t earned;
};

/* Whether only the client's own replies can make room for a buffer of this cost. */
bool credit_is_spent(const struct credit *credit, size_t cost);

/* Whether the client may start a request with a buffer of this cost. `inside` is what all clients
 * have in flight on the same volume, which is limited too, in case its disk hangs. */
bool credit_allows(const struct credit *credit, const struct usage *inside, size_t cost);

void credit_take(struct credit *credit, size_t cost);
void credit_repay(struct credit *credit, size_t cost);

/* Whether buffers go only to requests whose data the client's socket can move at once. */
bool memory_is_rationed(void);

/* Scarce memory is the time to drop stuck clients. Ample memory allows optional buffers. */
bool memory_is_scarce(void);
bool memory_is_ample(void);
