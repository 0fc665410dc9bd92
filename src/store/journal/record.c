/*
 * record.c: data journalling. A record is a copy of writes, saved before the writes themselves.
 *
 * Each write's data, the payload, goes only to the ring of the member that it is meant for, since
 * it is useless without that member. The transaction says where the payload lies. A checkpoint
 * frees the ring up to the oldest record that has not ended.
 */
#include "store/journal/transaction.h"

/* Recovery repeats about this many writes at most. */
#define WRITES_WHEN_DUE 4096

struct __attribute__((may_alias)) record {
    struct link link;
    uint64_t position;
    struct journal_mark entry; /* all ones until the commit, which may wait for a checkpoint */
};
static_assert(sizeof(struct record) <= sizeof(struct viola_record), "it is too small");

struct payloads {
    struct store *store;
    const struct viola_recorded_write *writes;
    const struct recorded_write *saved[ENTRY_BYTES / 40]; /* in the transaction, or NULL */
};

static uint64_t ring_bytes(const struct store *store)
{
    return store->label.geometry.payload_bytes;
}

bool records_are_half_full(const struct store *store)
{
    return store->records.write_count >= WRITES_WHEN_DUE ||
           (store->records.write_count &&
            store->records.head - store->saved.payload_start > ring_bytes(store) / 2);
}

void records_hold_back(struct store *store)
{
    const struct record *oldest = list_first(&store->records.list, struct record);

    if (oldest)
        store->checkpoint.root.payload_start = oldest->position;
    list_for_each (struct record, record, &store->records.list) {
        store->checkpoint.root.record_lsn =
            min_u64(store->checkpoint.root.record_lsn, record->entry.lsn);
        store->checkpoint.first_block = min_u64(store->checkpoint.first_block, record->entry.block);
    }
}

static size_t ring_slot(const struct store *store, size_t slot)
{
    return store_is_external(store) ? METADATA_SLOT : slot;
}

struct copy record_payload(const struct store *store, const struct recorded_write *write)
{
    return (struct copy){store->members[ring_slot(store, write->slot)].edge,
                         layout_payload_offset(store) + write->position % ring_bytes(store)};
}

/* Where the write at `index` starts within its record's share of its ring. */
static uint64_t offset_in_record(const struct store *store,
                                 const struct viola_recorded_write *writes, size_t index)
{
    uint64_t offset = 0;

    for (size_t i = 0; i < index; i++)
        if (ring_slot(store, writes[i].slot) == ring_slot(store, writes[index].slot))
            offset += align_up(writes[i].length, BLOCK_BYTES);
    return offset;
}

/* Takes room in the ring. If an open record is in the way, no checkpoint helps, so this waits. */
static int take_room(struct store *store, struct record *record, uint64_t length)
{
    for (;;) {
        uint64_t ring = ring_bytes(store), position = store->records.head;
        const struct record *oldest = list_first(&store->records.list, struct record);

        if (position % ring + length > ring)
            position += ring - position % ring;
        if (position + length - store->saved.payload_start <= ring &&
            store->records.write_count < 2 * WRITES_WHEN_DUE) {
            *record = (struct record){{0}, position, {UINT64_MAX, UINT64_MAX}};
            list_append(&store->records.list, &record->link);
            store->records.head = position + length;
            return 0;
        }
        if (oldest && position + length - oldest->position > ring) {
            wait_on(&store->changed);
            continue;
        }

        int err = checkpoint_for_room(store);
        if (err)
            return err;
    }
}

static int write_payload(void *context, size_t index)
{
    const struct payloads *payloads = context;
    const struct recorded_write *write = payloads->saved[index];

    if (!write || !member_is_in(payloads->store, write->slot))
        return 0;
    return copy_write(record_payload(payloads->store, write), payloads->writes[index].data,
                      write->length);
}

static int save(struct transaction *transaction, struct record *record,
                const struct viola_recorded_write *writes, size_t count)
{
    struct store *store = transaction->store;
    struct payloads payloads = {store, writes};

    transaction->is_too_large |= count > COUNT_OF(payloads.saved);
    for (size_t i = 0; i < count && !transaction->is_too_large; i++) {
        const char *end = (const char *)transaction->operations + transaction->entry.size -
                          sizeof(struct entry_header);
        struct recorded_write write = {writes[i].slot, writes[i].length, writes[i].offset,
                                       record->position + offset_in_record(store, writes, i),
                                       checksum_of(writes[i].data, writes[i].length)};

        if (!member_is_in(store, write.slot))
            continue;
        payloads.saved[i] = (const void *)(end + sizeof(struct operation));
        transaction_add(transaction, (struct operation){OPERATION_WRITE, .length = sizeof(write)},
                        NULL, &write);
    }
    store->records.write_count += count;
    transaction->mark = &record->entry;

    int err = transaction->is_too_large ? -E2BIG : viola_parallel(count, write_payload, &payloads);
    return err ? err : transaction_commit(transaction, VIOLA_UNORDERED);
}

int viola_record(struct viola_transaction *transaction, struct viola_record *handle,
                 const struct viola_recorded_write *writes, size_t count)
{
    struct store *store = transaction_of(transaction)->store;
    struct record *record = (struct record *)handle;
    uint64_t length = 0;

    for (size_t i = 0; i < count; i++) {
        if (writes[i].slot >= store->member_count || writes[i].length > VIOLA_MAX_RECORDED)
            return -EINVAL;
        length = max_u64(length, offset_in_record(store, writes, i) + writes[i].length);
    }
    length = align_up(length, BLOCK_BYTES);
    if (store->is_read_only || !length || length > ring_bytes(store) / 2)
        return store->is_read_only ? -EROFS : -EINVAL;

    int err = take_room(store, record, length);
    if (err)
        return err;
    err = save(transaction_of(transaction), record, writes, count);
    if (err)
        viola_record_end(store->node, handle);
    return err;
}

int viola_record_wait(struct viola_node *node, struct viola_record *record)
{
    uint64_t lsn = ((struct record *)record)->entry.lsn;

    /* A record has no entry if all its members are out. */
    return lsn == UINT64_MAX ? 0 : journal_sync(store_of(node), lsn + 1);
}

void viola_record_end(struct viola_node *node, struct viola_record *record)
{
    struct store *store = store_of(node);

    list_remove(&store->records.list, &((struct record *)record)->link);
    wake_all(&store->changed);
}

int viola_forget_records(struct viola_node *node)
{
    struct store *store = store_of(node);
    uint64_t end = store->records.head;

    for (const struct record *oldest;
         (oldest = list_first(&store->records.list, struct record)) && oldest->position < end;)
        wait_on(&store->changed);
    return store->saved.payload_start < end ? checkpoint(store) : 0;
}
