/*
 * intent.c: write intents, which say what ranges may be in the middle of a write.
 *
 * The tail has the exact ranges in flight, which suffice if only the process dies. For a power cut,
 * a table has wider ranges, the intents. Adding an intent costs a flush, so new intents get wider
 * while they are needed often, and each stays until it has been idle for a while.
 */
#include "store/journal/transaction.h"

#define NARROWEST (256 * KIB)
#define WIDEST (256 * MIB)
#define OFTEN (20 * VIOLA_MILLISECOND)

struct __attribute__((may_alias)) hold {
    struct intent *intent;
    uint64_t flight;
};
static_assert(sizeof(struct hold) <= sizeof(struct viola_intent), "it is too small");

static bool is_empty(struct span span)
{
    return span.start >= span.end;
}

static struct intent *find_covering(struct intents *intents, struct span span)
{
    for (size_t step = 0, i = intents->recent; step < intents->end; step++, i++) {
        i = i < intents->end ? i : 0;
        if (intents->slots[i].span.start <= span.start && intents->slots[i].span.end >= span.end) {
            intents->recent = i;
            return &intents->slots[i];
        }
    }
    return NULL;
}

static void vacate(struct intents *intents, struct intent *intent)
{
    *intent = (struct intent){0};
    while (intents->end && is_empty(intents->slots[intents->end - 1].span))
        intents->end--;
}

static struct span widen(struct intents *intents, struct span span)
{
    uint64_t calm = viola_now() - intents->last_miss, width = max_u64(intents->width, NARROWEST);
    /* The longer a miss takes, the rarer misses should be. */
    uint64_t often = clamp_u64(16 * intents->miss_cost, OFTEN, VIOLA_SECOND);

    width = calm < often ? 2 * width : width >> min_u64(calm / (8 * often), 32);
    intents->width = width = clamp_u64(width, NARROWEST, WIDEST);
    intents->last_miss = viola_now();
    return (struct span){align_down(span.start, width), align_up(span.end, width)};
}

static bool is_idle(const struct intent *intent)
{
    return !is_empty(intent->span) && !intent->users && !intent->is_changing && !intent->is_kept;
}

/* For a full table: drops the idle intents, or else waits until there may be one. */
static int make_room(struct store *store)
{
    for (size_t slot = 0; slot < MOST_INTENTS; slot++)
        if (is_idle(&store->intents.slots[slot]))
            return intents_retire(store, viola_now());
    wait_on(&store->intents.idle);
    return 0;
}

static int add_intent(struct store *store, struct span span)
{
    struct intents *intents = &store->intents;
    struct transaction transaction;
    uint64_t slot = 0;

    while (slot < MOST_INTENTS && !is_empty(intents->slots[slot].span))
        slot++;
    if (slot == MOST_INTENTS)
        return make_room(store);

    struct intent *intent = &intents->slots[slot];
    *intent = (struct intent){widen(intents, span), .last_use = viola_now(), .is_changing = true};
    intents->end = max_u64(intents->end, slot + 1);
    transaction_begin(&transaction, store);
    transaction_put(&transaction, TABLE_INTENTS, &slot, &intent->span);

    int err = transaction_commit(&transaction, VIOLA_UNORDERED);
    intent->lsn = store->journal.head;
    intent->is_changing = false;
    if (err)
        vacate(intents, intent);
    wake_all(&store->changed);
    wake_all(&intents->idle);
    wake_all(&store->work_arrived);
    return err;
}

static uint64_t take_flight(struct store *store, struct span span)
{
    struct intents *intents = &store->intents;

    while (intents->flights_in_use == FLIGHT_SLOTS)
        wait_on(&store->changed);

    uint64_t slot = intents->free_flights[intents->flights_in_use++];
    struct span *flight = &store->tail.header->flights[slot];
    flight->start = span.start;
    __atomic_store_n(&flight->end, span.end, __ATOMIC_RELEASE);
    return slot;
}

static void release_intent(struct intents *intents, struct intent *intent)
{
    if (--intent->users == 0)
        wake_all(&intents->idle);
    intent->last_use = viola_now();
}

int viola_intent_begin(struct viola_node *node, struct viola_intent *handle, uint64_t offset,
                       uint64_t length)
{
    struct store *store = store_of(node);
    struct span span = span_of(offset, max_u64(length, 1));
    struct intent *intent;
    int err = store->is_read_only ? -EROFS : store->is_broken ? -EIO : 0;

    while (!err && (!(intent = find_covering(&store->intents, span)) || intent->is_changing)) {
        if (intent)
            wait_on(&store->changed);
        else
            err = add_intent(store, span);
    }
    if (err)
        return err;
    intent->users++;
    intent->uses++;
    if (store->journal.durable < intent->lsn) {
        uint64_t start = viola_now();

        err = journal_sync(store, intent->lsn);
        store->intents.miss_cost = viola_now() - start;
    }
    if (!err && store_is_redundant(store))
        err = stale_note_missed(store, span);
    if (err) {
        release_intent(&store->intents, intent);
        return err;
    }
    *(struct hold *)handle = (struct hold){intent, take_flight(store, span)};
    /* Withdraw after the range is in flight: from then on, no sample of it is saved again. */
    if (store->freshness.recent && (err = recent_withdraw(store, span)))
        viola_intent_end(node, handle);
    return err;
}

void viola_intent_end(struct viola_node *node, struct viola_intent *handle)
{
    struct store *store = store_of(node);
    struct intents *intents = &store->intents;
    const struct hold *hold = (const struct hold *)handle;

    __atomic_store_n(&store->tail.header->flights[hold->flight].end, 0, __ATOMIC_RELEASE);
    if (intents->flights_in_use == FLIGHT_SLOTS)
        wake_all(&store->changed);
    intents->free_flights[--intents->flights_in_use] = (uint16_t)hold->flight;
    release_intent(intents, hold->intent);
}

void viola_intent_abandon(struct viola_node *node, struct viola_intent *handle)
{
    struct store *store = store_of(node);
    const struct hold *hold = (const struct hold *)handle;

    doubt_add_unsaved(store, store->tail.header->flights[hold->flight]);
    store->intents.abandoned++;
    hold->intent->is_kept = true;
    /* Recovery then goes by the intents in the table, and not only by those in flight. */
    store->tail.header->has_failed_flush = true;
    viola_intent_end(node, handle);
}

/* Drops, in one transaction, intents from slot `first` on that are unused since `uses` was
 * taken. */
static int drop_unused(struct store *store, const uint64_t *uses, uint64_t first)
{
    struct intents *intents = &store->intents;
    struct intent *leaving[VIOLA_MAX_CHANGES];
    struct transaction transaction;
    size_t count = 0;

    transaction_begin(&transaction, store);
    for (uint64_t slot = first; slot < first + VIOLA_MAX_CHANGES; slot++) {
        if (!uses[slot] || uses[slot] != intents->slots[slot].uses + 1)
            continue;
        leaving[count++] = &intents->slots[slot];
        intents->slots[slot].is_changing = true;
        transaction_delete(&transaction, TABLE_INTENTS, &slot);
    }

    int err = transaction_commit(&transaction, VIOLA_UNORDERED);
    for (size_t i = 0; i < count; i++) {
        leaving[i]->is_changing = false;
        if (!err)
            vacate(intents, leaving[i]);
    }
    wake_all(&store->changed);
    wake_all(&intents->idle);
    return err;
}

int intents_retire(struct store *store, uint64_t idle_since)
{
    struct intents *intents = &store->intents;
    uint64_t uses[MOST_INTENTS] = {0};
    bool any = false;

    mutex_lock(&intents->retiring);
    for (size_t i = 0; i < intents->end; i++) {
        const struct intent *intent = &intents->slots[i];

        if (is_idle(intent) && intent->last_use <= idle_since)
            uses[i] = intent->uses + 1;
        any |= uses[i];
    }

    int err = any ? members_flush_writes(store) : 0;
    if (any && !err)
        err = stale_note_intents(store);
    for (uint64_t first = 0; any && !err && first < MOST_INTENTS; first += VIOLA_MAX_CHANGES)
        err = drop_unused(store, uses, first);
    if (any && !err)
        err = journal_sync(store, store->journal.head);
    mutex_unlock(&intents->retiring);
    return err;
}

static int convert_intent(struct store *store, uint64_t slot, struct span span,
                          bool has_kept_writes)
{
    struct transaction transaction;
    int err = has_kept_writes ? 0 : doubt_add(store, span);

    if (!err)
        err = stale_note_missed(store, span);
    transaction_begin(&transaction, store);
    transaction_delete(&transaction, TABLE_INTENTS, &slot);
    return err ? err : transaction_commit(&transaction, 0);
}

/* The checkpoint that ends recovery flushes the children, so no intent is needed beyond it. */
int intents_recover(struct store *store, bool has_tail)
{
    struct span span;
    int err = doubts_load(store);

    if (!err)
        err = store_count_unverified(store);
    for (uint16_t i = 0; i < FLIGHT_SLOTS; i++)
        store->intents.free_flights[i] = i;

    const struct tail_header *header = store->tail.header;
    size_t flights = !has_tail                 ? 0
                     : header->has_last_writes ? FLIGHT_SLOTS
                                               : COUNT_OF(header->all_flights);
    for (size_t i = 0; !err && i < flights; i++)
        if (!is_empty(header->all_flights[i]))
            err = doubt_add(store, header->all_flights[i]);
    for (uint64_t slot = 0; !err && !(err = table_seek(store, TABLE_INTENTS, &slot, NULL, &span));)
        err = convert_intent(store, slot, span, has_tail && !store->tail.header->has_failed_flush);
    return err == -ENOENT ? 0 : err;
}
