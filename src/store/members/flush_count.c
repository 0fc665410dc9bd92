/*
 * flush_count.c: a number on each labelled member, which tells the member from an old copy of it.
 *
 * Overwrites change no metadata, so a copy can have the member's root and journal and still lack
 * flushed data. Each flush that covers such writes therefore gets a number. The number is written
 * as `begun` before the flush, which makes it durable, and as `completed` afterwards.
 *
 * That costs two writes on every member. A layer that writes under intents has each flush counted.
 * For other layers, flushes that follow each other closely share a count, within COUNT_DELAY.
 *
 * Invariants:
 *  - Once any member says that a flush has completed, every member that is in has begun that flush.
 *    A child that has not is a copy from before the flush.
 *  - A write stays under an intent until a counted flush covers it. So a copy that lacks the write
 *    is either exposed by its count, or is rebuilt there anyway.
 */

#include "store/members/internal.h"

#define COUNT_DELAY VIOLA_SECOND
/* After a burst, counted flushes take no more than this share of the time. */
#define TIME_DIVISOR 128
#define BURST_COUNTS 8

static bool counts_flushes(const struct store *store)
{
    return store->freshness.is_checked && !store_is_external(store);
}

static struct flush_count *new_block(struct store *store)
{
    struct flush_count *block = memset(buffer_get(&store->staging, BLOCK_BYTES), 0, BLOCK_BYTES);

    block->begun = store->freshness.begun;
    block->completed = store->freshness.completed;
    seal_block(block, sizeof(*block), FLUSH_COUNT_MAGIC, store->label.seal.owner);
    return block;
}

static int write_everywhere(struct store *store)
{
    const struct place place = {{address_of(EVERY_HOLDER, FLUSH_COUNT_OFFSET)}};
    struct flush_count *block = new_block(store);
    int err = copies_write(store, &place, block, BLOCK_BYTES);

    viola_buffer_put(block);
    return err;
}

void flush_count_begin(struct store *store)
{
    if (store->tail.header)
        store->tail.header->flushes_completed = store->freshness.completed;
    if (counts_flushes(store))
        write_everywhere(store);
}

int flush_count_install(struct store *store, struct viola_child *edge)
{
    if (!counts_flushes(store))
        return 0;
    mutex_lock(&store->freshness.lock);
    struct flush_count *block = new_block(store);
    int err = copy_write((struct copy){edge, FLUSH_COUNT_OFFSET}, block, BLOCK_BYTES);

    viola_buffer_put(block);
    mutex_unlock(&store->freshness.lock);
    return err;
}

bool flush_count_read(struct candidate *candidate, struct flush_count *count)
{
    struct store *store = candidate->store;

    if (!counts_flushes(store))
        return false;

    struct flush_count *block = buffer_get(&store->staging, BLOCK_BYTES);
    bool is_known = candidate_read(candidate, FLUSH_COUNT_OFFSET, block, BLOCK_BYTES) == 0 &&
                    is_sealed(block, sizeof(*block), FLUSH_COUNT_MAGIC, &store->label.seal.owner);
    *count = *block;
    viola_buffer_put(block);
    return is_known;
}

/* If all members are here and old, they were restored together, and no newer data exists. */
int flush_count_check(struct store *store, uint64_t completed)
{
    struct viola_node *node = store->node;

    if (!store->freshness.has_read_count || store->freshness.begun >= completed ||
        !store_is_degraded(node) || viola_is_accepted(node))
        return 0;
    return viola_fail(node, -VIOLA_UNDECIDED,
                      "the members that are here are stale: each is an older copy; bring back the "
                      "others, or 'violactl accept %s' serves from these",
                      node->name);
}

void flush_count_later(struct store *store)
{
    if (!store->freshness.has_uncounted_writes || store->freshness.count_deadline != FOREVER ||
        !counts_flushes(store))
        return;
    store->freshness.count_deadline = viola_now() + COUNT_DELAY;
    wake_all(&store->work_arrived);
}

/* Whether a client's flush may leave the count to the background fiber. */
static bool count_can_wait(const struct store *store)
{
    /* A layer that verifies each block serves no stale one, so its flushes are spared the cost. */
    if (store->node->layer->flags & VIOLA_VERIFIES)
        return true;
    return !store->intents.end && viola_now() < store->freshness.count_allowed_at &&
           !store_is_rebuilding(store->node);
}

static void charge_count(struct store *store, uint64_t start)
{
    uint64_t now = viola_now(), pause = min_u64(TIME_DIVISOR * (now - start), COUNT_DELAY);

    store->freshness.count_allowed_at =
        clamp_u64(store->freshness.count_allowed_at, subtract_or_zero(now, BURST_COUNTS * pause),
                  now) +
        pause;
}

static int flush(struct store *store, bool syncs_journal)
{
    return syncs_journal ? viola_sync(store->node) : members_flush(store, FLUSH_DATA);
}

static int flush_and_count(struct store *store, bool syncs_journal)
{
    if (!counts_flushes(store)) {
        /* Members without labels have samples in place of a count. */
        int err = store->freshness.saves_at_flush ? recent_save(store) : 0;

        return err ? err : flush(store, syncs_journal);
    }
    mutex_lock(&store->freshness.lock);
    uint64_t start = viola_now();
    bool is_due = store->freshness.has_uncounted_writes;
    store->freshness.has_uncounted_writes = false;
    store->freshness.count_deadline = FOREVER;
    store->freshness.begun += is_due;

    /* A thin member may have no room for the count, which is no reason to fail the flush. */
    bool has_begun = is_due && write_everywhere(store) == 0;
    int err = flush(store, syncs_journal);
    if (has_begun && !err) {
        store->freshness.completed = store->tail.header->flushes_completed = store->freshness.begun;
        write_everywhere(store);
    } else {
        store->freshness.has_uncounted_writes |= is_due;
    }
    if (is_due)
        charge_count(store, start);
    mutex_unlock(&store->freshness.lock);
    return err;
}

int members_flush_writes(struct store *store)
{
    return flush_and_count(store, false);
}

int store_flush(struct viola_node *node)
{
    if (!node->store->freshness.is_checked || count_can_wait(node->store))
        return viola_sync(node);
    return flush_and_count(node->store, true);
}
