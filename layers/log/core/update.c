/*
 * update.c: turning records into changes of the tables, as many in a transaction as fit.
 *
 * Invariants:
 *  - A transaction holds whole groups, their changes to the counts of space, and the new cursor.
 *  - A service reads its tables as they were before the transaction, so no two of its records in
 *    one transaction may share a tag.
 */

#include "cleaner.h"
#include "staging.h"

#define MOST_BYTES_BEFORE_GROUP 2048 /* leaves room for a group, and for all the counts */
#define CHANGES_OF_STRIPE 2          /* the cursor, and its segment's row */

struct update {
    struct log *log;
    size_t changes, bytes;
    size_t segment_count, service_count, record_count;
    struct {
        uint32_t index;
        int64_t live;
    } segments[VIOLA_MAX_CHANGES];
    struct {
        uint16_t id;
        struct usage usage;
    } services[VIOLA_MAX_CHANGES];
    const struct record *records[VIOLA_MAX_CHANGES];
    struct viola_transaction transaction;
};

static void begin(struct log *log, struct update *update)
{
    memset(update, 0, offsetof(struct update, segments));
    update->log = log;
    viola_begin(log->node, &update->transaction);
}

struct viola_transaction *update_change(struct update *update, size_t bytes)
{
    update->changes++;
    update->bytes += bytes + 2 * sizeof(uint64_t);
    return &update->transaction;
}

static void account(struct update *update, uint16_t service, uint64_t address, int64_t sign)
{
    uint32_t index = segment_of(update->log, address_position(address));
    int64_t charge = sign * (int64_t)charge_for(address_length(address));
    size_t at = 0;

    while (at < update->segment_count && update->segments[at].index != index)
        at++;
    if (at == update->segment_count) {
        assert(at < VIOLA_MAX_CHANGES);
        update->segments[update->segment_count++] = (__typeof__(*update->segments)){index};
    }
    update->segments[at].live += charge;

    for (at = 0; at < update->service_count && update->services[at].id != service;)
        at++;
    if (at == update->service_count)
        update->services[update->service_count++] = (__typeof__(*update->services)){service};
    update->services[at].usage.charged += (uint64_t)charge;
    update->services[at].usage.blocks += (uint64_t)sign;
}

void update_keep(struct update *update, uint16_t service, uint64_t address)
{
    account(update, service, address, 1);
}

void update_drop(struct update *update, uint16_t service, uint64_t address)
{
    account(update, service, address, -1);
}

static void add(struct update *update, enum table table, uint64_t key, size_t offset,
                uint64_t amount)
{
    if (amount)
        viola_add(&update->transaction, table, &key, offset, (int64_t)amount);
}

/* `counts_usage` is false for pending records, whose usage was counted when they were published. */
static int commit(struct update *update, bool counts_usage)
{
    struct log *log = update->log;

    for (size_t i = 0; i < update->segment_count; i++)
        add(update, TABLE_SEGMENTS, update->segments[i].index, offsetof(struct segment_row, live),
            (uint64_t)update->segments[i].live);
    for (size_t i = 0; i < update->service_count; i++) {
        add(update, TABLE_USAGE, update->services[i].id, offsetof(struct usage, charged),
            update->services[i].usage.charged);
        add(update, TABLE_USAGE, update->services[i].id, offsetof(struct usage, blocks),
            update->services[i].usage.blocks);
    }

    int err = viola_commit(&update->transaction, 0);
    for (size_t i = 0; !err && i < update->segment_count; i++)
        space_add_live(log, update->segments[i].index, update->segments[i].live);
    for (size_t i = 0; !err && counts_usage && i < update->service_count; i++)
        log_count_usage(log, update->services[i].id, update->services[i].usage);
    return err;
}

int log_update(struct log *log, int (*work)(struct log *log, struct update *update, void *context),
               void *context)
{
    struct viola_lock lock;
    struct update update;

    viola_lock(log->node, &lock, LOCK_TABLES, 1, VIOLA_EXCLUSIVE);
    begin(log, &update);
    int err = work(log, &update, context);
    if (!err)
        err = commit(&update, true);
    viola_unlock(log->node, &lock);
    space_report(log);
    return err;
}

static bool shares_a_tag(const struct update *update, const struct record *record)
{
    for (size_t i = 0; i < update->record_count; i++) {
        const struct record *other = update->records[i];

        if (other->service == record->service && other->tag < record->tag + record->span &&
            record->tag < other->tag + other->span)
            return true;
    }
    return false;
}

static bool takes_group(const struct update *update, const struct record *record)
{
    /* The group may add the counts of one more service, and of its own segment. */
    size_t changes = CHANGES_OF_STRIPE + update->changes + viola_max(update->segment_count, 1) +
                     2 * (update->service_count + 1);

    for (;; record = record_after(record)) {
        changes += 1U + record->span;
        if (shares_a_tag(update, record))
            return false;
        if (!(record->flags & RECORD_CONTINUES))
            return changes < VIOLA_MAX_CHANGES && update->bytes <= MOST_BYTES_BEFORE_GROUP &&
                   update->record_count + MOST_GROUPED <= VIOLA_MAX_CHANGES;
    }
}

/* How many of a stripe's records have been applied. */
struct progress {
    const struct stripe *stripe;
    const char *records;
    const struct origin *origins; /* NULL for a hot stripe */
    size_t at;
};

/* No block has the address UINT64_MAX, so the service ignores a copy from a reused segment. */
static int move(struct update *update, const struct record *record, const struct origin *origins,
                const struct pointer *blocks)
{
    struct log *log = update->log;
    uint64_t old_addresses[MOST_SPAN];

    for (size_t i = 0; i < record->block_count; i++) {
        const struct segment *segment = segment_at(log, address_position(origins[i].address));

        old_addresses[i] = segment->birth == origins[i].birth ? origins[i].address : UINT64_MAX;
    }
    return log_service(log, record->service)
        ->type->move(log, update, record, old_addresses, blocks);
}

/* Applies the next record. Returns 1 if its group continues, 0 if not, or an error. */
static int take_record(struct update *update, struct progress *progress)
{
    const struct record *record = (const struct record *)(progress->records + progress->at);
    struct log *log = update->log;
    const struct service_type *type = log_service(log, record->service)->type;
    struct pointer blocks[MOST_SPAN];
    int err = 0;

    record_pointers(progress->stripe, record, blocks);
    if (type && progress->origins)
        err = move(update, record, progress->origins, blocks);
    else if (type)
        err = type->replay(log, update, record, blocks);
    if (update->record_count < VIOLA_MAX_CHANGES)
        update->records[update->record_count++] = record;
    progress->at += record_size(record);
    if (progress->origins)
        progress->origins += record->block_count;
    /* A corrupt part of a service's tables gives errors from now on, but must not stop the log. */
    if (err && err != VIOLA_CORRUPT)
        return err;
    return record->flags & RECORD_CONTINUES ? 1 : 0;
}

/* The row of a segment that ends with this stripe, apart from its live bytes. */
static struct segment_row row_with(const struct log *log, const struct stripe *stripe)
{
    return segment_to_row(
        log, &(struct segment){.birth = stripe->birth,
                               .written_at = log->cursor.clock,
                               .rows = (uint32_t)(stripe->position % log->geometry.segment_rows) +
                                       stripe->rows + 1,
                               .shape = stripe->shape,
                               .kind = stripe->stamp ? SEGMENT_HOT : SEGMENT_COLD});
}

static struct cursor cursor_after(const struct log *log, const struct progress *progress)
{
    const struct stripe *stripe = progress->stripe;

    if (progress->at < stripe->record_bytes)
        return (struct cursor){stripe->position, stripe->stamp, progress->at, log->cursor.clock};
    return (struct cursor){stripe->next, stripe->stamp + 1, 0, log->cursor.clock + 1};
}

/* Applies the next groups of the stripe in one transaction. */
static int advance(struct log *log, struct progress *done, bool takes_one_group)
{
    const struct stripe *stripe = done->stripe;
    uint64_t index = segment_of(log, stripe->position);
    struct segment *segment = &log->space.segments[index];
    struct segment_row row = row_with(log, stripe);
    struct progress progress = *done;
    struct update update;
    int err = 0;

    begin(log, &update);
    while (!err && progress.at < stripe->record_bytes &&
           (progress.at == done->at ||
            (!takes_one_group &&
             takes_group(&update, (const struct record *)(progress.records + progress.at)))))
        while ((err = take_record(&update, &progress)) > 0)
            continue;
    if (err)
        return err;

    struct cursor cursor = stripe->stamp ? cursor_after(log, &progress) : log->cursor;
    if (stripe->stamp)
        viola_put(&update.transaction, TABLE_CURSOR, &(uint64_t){0}, &cursor);
    if (!done->at)
        viola_patch(&update.transaction, TABLE_SEGMENTS, &index,
                    offsetof(struct segment_row, birth), &row.birth,
                    sizeof(row) - offsetof(struct segment_row, birth));
    err = commit(&update, !log->is_open);
    if (err)
        return err;
    row.live = segment->live;
    if (!done->at)
        segment_from_row(log, segment, &row);
    log->cursor = cursor;
    *done = progress;
    return 0;
}

static int take_stripe(struct log *log, struct progress *progress)
{
    struct viola_lock lock;
    int err;

    viola_lock(log->node, &lock, LOCK_TABLES, 1, VIOLA_EXCLUSIVE);
    do {
        err = advance(log, progress, false);
        /* The store reserves pages for a transaction's worst case, so a smaller one may fit. */
        if (err == -ENOSPC)
            err = advance(log, progress, true);
    } while (!err && progress->at < progress->stripe->record_bytes);
    viola_unlock(log->node, &lock);
    return err;
}

int stripe_replay(struct log *log, const struct stripe *stripe, const char *records)
{
    return take_stripe(log, &(struct progress){stripe, records, NULL, log->cursor.record});
}

int stripe_adopt(struct log *log, const struct stripe *stripe, const char *records,
                 const struct origin *origins)
{
    return take_stripe(log, &(struct progress){stripe, records, origins, 0});
}
