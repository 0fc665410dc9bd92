/*
 * last_write.c: a sample of each member's last write, kept in the tail.
 *
 * Writes that were not flushed must survive the death of the daemon too, but leave no evidence on
 * the disks. A member that lacks its last write at the next start is an older copy, or has dropped
 * its cache.
 */
#include "store/member.h"

/* NULL if the store keeps none. A layer that verifies each block needs none. */
static struct recent_sample *last_write_of(const struct store *store, size_t slot)
{
    struct tail_header *header = store->tail.header;

    return header && header->has_last_writes && store_is_redundant(store) && !store->is_read_only &&
                   !(store->node->layer->flags & VIOLA_VERIFIES)
               ? &header->last_writes[slot]
               : NULL;
}

void last_write_withdraw(struct store *store, size_t slot, struct span span)
{
    struct recent_sample *last = last_write_of(store, slot);

    if (last && spans_overlap(span_of(last->offset, last->length), span))
        __atomic_store_n(&last->length, 0, __ATOMIC_SEQ_CST);
}

void last_write_record(struct store *store, size_t slot, const struct viola_request *request)
{
    struct recent_sample *last = last_write_of(store, slot);

    if (!last)
        return;

    /* The process can die between any two of these stores. */
    struct recent_sample sample = sample_of(request);
    __atomic_store_n(&last->length, 0, __ATOMIC_RELEASE);
    __atomic_store_n(&last->offset, sample.offset, __ATOMIC_RELEASE);
    __atomic_store_n(&last->checksum, sample.checksum, __ATOMIC_RELEASE);
    __atomic_store_n(&last->length, sample.length, __ATOMIC_RELEASE);
}

int last_writes_check(struct store *store)
{
    const struct tail_header *header = store->tail.header;
    int err = 0;

    /* After a loss that is known, recovery is as after a power cut anyway. */
    if (header->loss || header->has_failed_flush)
        return 0;
    for (size_t slot = 0; !err && slot < store->member_count; slot++) {
        const struct recent_sample *last = last_write_of(store, slot);

        if (last && member_is_in(store, slot) &&
            candidate_has_block(store->members[slot].candidate, *last) == 0)
            err = member_reject(store, slot);
    }
    return err;
}
