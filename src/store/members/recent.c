/*
 * recent.c: checksums of recently written blocks, which tell a member from an old copy of it where
 * no flush count can.
 *
 * Writes that were not flushed must survive the death of the daemon, but leave no count. So the
 * tail has a sample of each member's last write.
 *
 * A member without a label has no count at all, so the store keeps samples for it. They also tell
 * the member from another disk. Sample i is taken from every 2^(i+1)-th write, so that some samples
 * are a few writes old and some many thousands.
 *
 * Invariant: after any crash, a member that is in matches its saved samples, outside its stale
 * regions. A sample is saved only after its block is durable, and is durably withdrawn before an
 * intent or a trim lets the block change. A withdrawn sample can confirm a child, but never reject
 * it. A layer without intents cannot withdraw samples, so they count only after an orderly close.
 */
#include <stdio.h>

#include "store/members/internal.h"

#define RECENT_SAMPLES (VIOLA_MAX_OBJECT / sizeof(struct recent_sample))

struct samples {
    struct recent_sample of[RECENT_SAMPLES];
};

struct recent_writes {
    struct samples current, saved;
    struct samples superseded; /* a power cut brings these back until `saved_lsn` is durable */
    uint64_t saved_lsn, count;
};

struct object_name {
    char text[32];
};

static struct object_name name_of(size_t slot)
{
    struct object_name name;

    snprintf(name.text, sizeof(name.text), "viola.recent.%u", (unsigned)slot);
    return name;
}

static struct span span_sampled(const struct recent_sample *sample)
{
    return span_of(sample->offset, sample->length);
}

/* Withdraws the samples in the range, and tells whether there were any. */
static bool withdraw(struct samples *samples, struct span span)
{
    bool has_any = false;

    for (struct recent_sample *each = samples->of; each < samples->of + RECENT_SAMPLES; each++) {
        if (each->length && !each->is_withdrawn && spans_overlap(span_sampled(each), span))
            each->is_withdrawn = has_any = true;
    }
    return has_any;
}

static int save(struct store *store, size_t slot, const struct samples *samples, uint32_t flags)
{
    struct recent_writes *recent = &store->freshness.recent[slot];

    if (memcmp(samples, &recent->saved, sizeof(*samples)) == 0)
        return 0;

    int err = journal_sync(store, recent->saved_lsn);
    if (!err)
        err = viola_save_object(store->node, name_of(slot).text, samples, sizeof(*samples), flags);
    if (err)
        return err;
    recent->superseded = recent->saved;
    recent->saved = *samples;
    recent->saved_lsn = store->journal.head;
    return 0;
}

/* The tail's sample of the last write, or NULL. A layer that verifies each block needs none. */
static struct recent_sample *last_write_of(const struct store *store, size_t slot)
{
    struct tail_header *header = store->tail.header;

    return header && header->has_last_writes && store->freshness.is_checked &&
                   !store->is_read_only && !(store->node->layer->flags & VIOLA_VERIFIES)
               ? &header->last_writes[slot]
               : NULL;
}

void recent_begin_write(struct store *store, size_t slot, struct span span)
{
    struct recent_sample *last = last_write_of(store, slot);

    if (last && spans_overlap(span_sampled(last), span))
        __atomic_store_n(&last->length, 0, __ATOMIC_SEQ_CST);
    if (store->freshness.recent)
        withdraw(&store->freshness.recent[slot].current, span);
}

void recent_forget_last_write(struct store *store, size_t slot)
{
    struct recent_sample *last = last_write_of(store, slot);

    if (last)
        __atomic_store_n(&last->length, 0, __ATOMIC_SEQ_CST);
}

static struct recent_sample sample_of(const struct viola_request *request)
{
    static const char zeroes[BLOCK_BYTES];
    uint16_t length = (uint16_t)min_u64(request->length, BLOCK_BYTES);

    return (struct recent_sample){
        request->offset, length,
        .checksum = checksum_of(request->op == VIOLA_WRITE ? request->data : zeroes, length)};
}

void recent_end_write(struct store *store, size_t slot, const struct viola_request *request)
{
    struct recent_sample *last = last_write_of(store, slot);

    if (!last && !store->freshness.recent)
        return;

    struct recent_sample sample = sample_of(request);
    if (store->freshness.recent) {
        struct recent_writes *recent = &store->freshness.recent[slot];

        recent->current.of[min_u64(viola_lowest_bit(++recent->count), RECENT_SAMPLES - 1)] = sample;
    }
    if (!last)
        return;
    /* The process can die between any two of these stores. */
    __atomic_store_n(&last->length, 0, __ATOMIC_RELEASE);
    __atomic_store_n(&last->offset, sample.offset, __ATOMIC_RELEASE);
    __atomic_store_n(&last->checksum, sample.checksum, __ATOMIC_RELEASE);
    __atomic_store_n(&last->length, sample.length, __ATOMIC_RELEASE);
}

int recent_withdraw(struct store *store, struct span span)
{
    uint64_t lsn = 0;
    int err = 0;

    mutex_lock(&store->freshness.lock);
    for (size_t slot = 0; !err && slot < store->member_count; slot++) {
        struct recent_writes *recent = &store->freshness.recent[slot];
        struct samples rest = recent->saved;

        if (!member_is_in(store, slot))
            continue;
        withdraw(&recent->current, span);
        if (withdraw(&rest, span))
            err = save(store, slot, &rest, VIOLA_UNORDERED);
        rest = recent->superseded;
        if (withdraw(&rest, span))
            lsn = max_u64(lsn, recent->saved_lsn);
    }
    mutex_unlock(&store->freshness.lock);
    return err ? err : journal_sync(store, lsn);
}

int recent_save(struct store *store)
{
    int err = 0;

    mutex_lock(&store->freshness.lock);
    for (size_t slot = 0; !err && store->freshness.recent && slot < store->member_count; slot++) {
        struct samples samples = store->freshness.recent[slot].current;
        const struct span *flights = store->tail.header->flights;

        /* Under an intent that has begun, a block can change again without notice. */
        for (size_t i = 0; store->intents.flights_in_use && i < FLIGHT_SLOTS; i++)
            if (flights[i].end && member_is_in(store, slot))
                withdraw(&samples, flights[i]);
        err = save(store, slot, &samples, 0);
    }
    mutex_unlock(&store->freshness.lock);
    return err;
}

void recent_forget(struct store *store, size_t slot)
{
    if (store->freshness.recent)
        store->freshness.recent[slot].current = (struct samples){0};
}

/* 1 if the child has the sampled block, and 0 if its block differs. -1 if the block proves nothing:
 * it cannot be read, or is zeroes, as on any blank disk. */
static int candidate_has_block(struct candidate *candidate, struct recent_sample sample)
{
    if (!sample.length || sample.length > BLOCK_BYTES)
        return -1;

    void *block = buffer_get(&candidate->store->staging, BLOCK_BYTES);
    int err = candidate_read(candidate, sample.offset, block, sample.length);

    bool differs = !err && checksum_of(block, sample.length) != sample.checksum;
    int result = differs ? 0 : err || is_all_zero(block, sample.length) ? -1 : 1;
    viola_buffer_put(block);
    return result;
}

enum match recent_compare(struct candidate *candidate)
{
    struct store *store = candidate->store;
    bool has_any = false, has_current = false, lacks_any = false, lacks_current = false;

    for (size_t i = 0; store->freshness.recent && i < RECENT_SAMPLES; i++) {
        struct recent_sample sample = store->freshness.recent[candidate->slot].current.of[i];
        int result = candidate_has_block(candidate, sample);

        if (!result && !sample.is_withdrawn &&
            !stale_touches(store, candidate->slot, span_sampled(&sample)))
            return MATCH_NONE;
        has_any |= result > 0;
        has_current |= result > 0 && !sample.is_withdrawn;
        lacks_any |= !result;
        lacks_current |= !result && !sample.is_withdrawn;
    }
    if (!has_any)
        return MATCH_UNKNOWN;
    return !lacks_any || (has_current && !lacks_current) ? MATCH_FULL : MATCH_PARTIAL;
}

/* Distrusts the member, or fails with a reason if the node needs it. */
static int member_reject(struct store *store, size_t slot)
{
    struct viola_node *node = store->node;

    if (members_suffice_without(store, slot))
        member_distrust(store, slot);
    else if (!viola_is_accepted(node))
        return viola_fail(node, -VIOLA_UNDECIDED,
                          "'%s' lacks what was last written to it, so it is an older copy or has "
                          "been changed; name the right disk, or 'violactl accept %s' takes it as "
                          "it is",
                          member_name(store, slot), node->name);
    return 0;
}

int recent_check_last_writes(struct store *store)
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

/* Only a layer that can lose members is sure to write under intents. */
static bool can_lose_members(const struct store *store)
{
    struct viola_node *node = store->node;
    uint64_t roles = store->member_table.roles;

    return store_is_redundant(store) && ((store->schema.flags & VIOLA_ELASTIC) ||
                                         node->layer->suffices(node, roles, roles & (roles - 1)));
}

int recent_open(struct store *store)
{
    struct viola_node *node = store->node;

    if (!store->freshness.is_checked || !store_is_external(store))
        return 0;
    store->freshness.saves_at_flush = can_lose_members(store);
    store->freshness.recent = must_calloc(METADATA_SLOT, sizeof(*store->freshness.recent));
    for (size_t slot = 0; slot < store->member_count; slot++) {
        struct recent_writes *recent = &store->freshness.recent[slot];

        if (viola_get_object(node, name_of(slot).text, &recent->saved, sizeof(recent->saved)) ==
                0 &&
            (store->freshness.saves_at_flush || store->saved.is_clean))
            recent->current = recent->saved;
        if (!member_is_in(store, slot) ||
            recent_compare(store->members[slot].candidate) != MATCH_NONE)
            continue;

        int err = member_reject(store, slot);
        if (err)
            return err;
        /* The operator has accepted the member as it is. */
        if (member_is_in(store, slot))
            recent_forget(store, slot);
    }
    return 0;
}
