/* doubt.c: the ranges that a crash or a failed write may have left torn. They may overlap. */
#include "store/journal/transaction.h"

static void note_doubt(struct store *store, uint64_t slot, struct span span)
{
    store->doubts.spans[slot] = span.start < span.end ? span : (struct span){0};
    store->doubts.count = max_u64(store->doubts.count, slot + 1);
    while (store->doubts.count && !store->doubts.spans[store->doubts.count - 1].end)
        store->doubts.count--;
}

int doubts_load(struct store *store)
{
    struct span span;
    int err;

    for (uint64_t slot = 0; !(err = table_seek(store, TABLE_DOUBTS, &slot, NULL, &span)); slot++) {
        if (slot >= MOST_DOUBTS)
            return VIOLA_CORRUPT;
        note_doubt(store, slot, span);
    }
    return err == -ENOENT ? 0 : err;
}

static int set_doubt(struct store *store, uint64_t slot, struct span span)
{
    struct transaction transaction;

    transaction_begin(&transaction, store);
    if (span.start >= span.end)
        transaction_delete(&transaction, TABLE_DOUBTS, &slot);
    else
        transaction_put(&transaction, TABLE_DOUBTS, &slot, &span);

    int err = transaction_commit(&transaction, 0);
    if (!err)
        note_doubt(store, slot, span);
    return err;
}

/* The span joins a range that it touches, or else takes a free slot, or else joins the nearest. */
static uint64_t choose_slot(const struct store *store, struct span span, struct span *joined)
{
    uint64_t best = 0, best_cost = UINT64_MAX;

    for (uint64_t slot = 0; slot < MOST_DOUBTS; slot++) {
        struct span other = store->doubts.spans[slot];
        uint64_t gap =
            subtract_or_zero(max_u64(span.start, other.start), min_u64(span.end, other.end));
        uint64_t cost = !other.end ? 1 : gap ? gap + 1 : 0;

        if (cost < best_cost) {
            best = slot;
            best_cost = cost;
        }
    }

    struct span other = store->doubts.spans[best];
    if (other.end)
        span = (struct span){min_u64(span.start, other.start), max_u64(span.end, other.end)};
    *joined = span;
    return best;
}

int doubt_add(struct store *store, struct span span)
{
    uint64_t slot = choose_slot(store, span, &span);

    return set_doubt(store, slot, span);
}

void doubt_add_unsaved(struct store *store, struct span span)
{
    uint64_t slot = choose_slot(store, span, &span);

    note_doubt(store, slot, span);
}

bool viola_is_in_doubt(struct viola_node *node, uint64_t offset, uint64_t length)
{
    const struct store *store = store_of(node);

    for (size_t slot = 0; slot < store->doubts.count; slot++)
        if (spans_overlap(store->doubts.spans[slot], span_of(offset, length)))
            return true;
    return false;
}

uint64_t viola_doubt(struct viola_node *node, uint64_t *offset, uint64_t *length)
{
    const struct store *store = store_of(node);
    uint64_t total = 0;

    *offset = *length = 0;
    for (size_t slot = 0; slot < store->doubts.count; slot++) {
        struct span span = store->doubts.spans[slot];

        if (span.end && (!total || span.start < *offset)) {
            *offset = span.start;
            *length = span.end - span.start;
        }
        total += span.end - span.start;
    }
    return total;
}

int viola_resolve_doubt(struct viola_node *node, uint64_t end)
{
    struct store *store = store_of(node);
    int err = 0;

    for (size_t slot = 0; !err && slot < store->doubts.count; slot++)
        if (store->doubts.spans[slot].end && store->doubts.spans[slot].start < end)
            err = set_doubt(store, slot, (struct span){end, store->doubts.spans[slot].end});
    for (size_t i = 0; !store->doubts.count && i < store->intents.end; i++)
        store->intents.slots[i].is_kept = false;
    wake_all(&store->intents.idle);
    return err;
}
