/* transaction.c: changes, encoded as they are in the journal. */
#include "store/journal/transaction.h"

static size_t data_length(const struct operation *operation)
{
    bool counts_bits =
        operation->code == OPERATION_SET_BITS || operation->code == OPERATION_CLEAR_BITS;

    return counts_bits ? 0 : operation->length;
}

static size_t key_bytes(const struct store *store, const struct operation *operation)
{
    return operation_has_key(operation) ? table_key_bytes(store, operation->table) : 0;
}

static size_t size_of(const struct store *store, const struct operation *operation)
{
    return sizeof(*operation) + key_bytes(store, operation) + align_up(data_length(operation), 8);
}

static bool is_in_bounds(const struct store *store, const struct operation *operation)
{
    if (operation->table >= TABLE_COUNT)
        return false;

    const struct table_root *table = &store->root.tables[operation->table];
    size_t end = (size_t)operation->offset + operation->length;
    switch (operation->code) {
    case OPERATION_PUT:
    case OPERATION_PATCH:
    case OPERATION_DELETE:
    case OPERATION_TOUCH:
        return table->key_words && end <= table->value_size;
    case OPERATION_ADD:
        return table->key_words && end <= table->value_size && operation->length == 8;
    case OPERATION_SET_BITS:
    case OPERATION_CLEAR_BITS:
        return table->key_words && end <= 8 * (size_t)table->value_size;
    case OPERATION_GIVE:
        return operation->length % sizeof(struct place) == 0;
    case OPERATION_WRITE:
        return operation->length == sizeof(struct recorded_write);
    default:
        return false;
    }
}

bool entry_is_valid(const struct store *store, const struct entry_header *entry)
{
    const char *end = (const char *)entry + entry->size;

    for_each_operation (operation, entry)
        if (!is_in_bounds(store, operation) || operation->size != size_of(store, operation) ||
            operation->size > end - (const char *)operation)
            return false;
    return true;
}

void transaction_begin(struct transaction *transaction, struct store *store)
{
    transaction->store = store;
    transaction->mark = NULL;
    transaction->changes = 0;
    transaction->is_too_large = false;
    transaction->entry = (struct entry_header){.size = sizeof(struct entry_header)};
}

void transaction_add(struct transaction *transaction, struct operation operation,
                     const uint64_t *key, const void *data)
{
    const struct store *store = transaction->store;

    if (!is_in_bounds(store, &operation))
        log_fatal("%s: its layer changed more than a value holds", store->node->name);
    operation.size = (uint16_t)size_of(store, &operation);
    transaction->changes += operation_has_key(&operation);
    transaction->is_too_large |= transaction->changes > VIOLA_MAX_CHANGES ||
                                 transaction->entry.size + operation.size > ENTRY_BYTES;
    if (transaction->is_too_large)
        return;

    char *at =
        (char *)transaction->operations + transaction->entry.size - sizeof(struct entry_header);
    memset(at + operation.size - 8, 0, 8);
    at = mempcpy(at, &operation, sizeof(operation));
    if (key)
        at = mempcpy(at, key, key_bytes(store, &operation));
    if (data)
        memcpy(at, data, data_length(&operation));
    transaction->entry.size += operation.size;
}

static struct operation operation_on(enum operation_code code, unsigned table, size_t offset,
                                     size_t length)
{
    return (struct operation){(uint8_t)code, (uint8_t)table, 0,
                              (uint16_t)min_u64(offset, UINT16_MAX),
                              (uint16_t)min_u64(length, UINT16_MAX)};
}

void transaction_put(struct transaction *transaction, unsigned table, const uint64_t *key,
                     const void *value)
{
    size_t size = transaction->store->root.tables[table].value_size;

    transaction_add(transaction, operation_on(OPERATION_PUT, table, 0, size), key, value);
}

void transaction_delete(struct transaction *transaction, unsigned table, const uint64_t *key)
{
    transaction_add(transaction, operation_on(OPERATION_DELETE, table, 0, 0), key, NULL);
}

int transaction_repair(struct store *store, unsigned table, const uint64_t *key)
{
    struct transaction transaction;

    transaction_begin(&transaction, store);
    transaction_add(&transaction, operation_on(OPERATION_TOUCH, table, 0, 0), key, NULL);

    int err = transaction_commit(&transaction, VIOLA_UNORDERED);
    if (!err && log_limit_allows(&store->damage_log, viola_now()))
        log_about(LEVEL_WARNING, store->node->name,
                  "a copy of a page of its metadata was damaged, and is repaired");
    store->repairs += !err;
    return err;
}

void viola_begin(struct viola_node *node, struct viola_transaction *transaction)
{
    transaction_begin(transaction_of(transaction), store_of(node));
}

void viola_put(struct viola_transaction *transaction, unsigned table, const uint64_t *key,
               const void *value)
{
    struct transaction *own = transaction_of(transaction);

    transaction_put(own, layer_table(own->store, table), key, value);
}

static void add_for_layer(struct viola_transaction *transaction, struct operation operation,
                          unsigned table, const uint64_t *key, const void *data)
{
    struct transaction *own = transaction_of(transaction);

    operation.table = (uint8_t)layer_table(own->store, table);
    transaction_add(own, operation, key, data);
}

void viola_delete(struct viola_transaction *transaction, unsigned table, const uint64_t *key)
{
    add_for_layer(transaction, operation_on(OPERATION_DELETE, 0, 0, 0), table, key, NULL);
}

void viola_patch(struct viola_transaction *transaction, unsigned table, const uint64_t *key,
                 size_t offset, const void *data, size_t length)
{
    add_for_layer(transaction, operation_on(OPERATION_PATCH, 0, offset, length), table, key, data);
}

void viola_set_bits(struct viola_transaction *transaction, unsigned table, const uint64_t *key,
                    size_t first, size_t count, bool value)
{
    enum operation_code code = value ? OPERATION_SET_BITS : OPERATION_CLEAR_BITS;

    add_for_layer(transaction, operation_on(code, 0, first, count), table, key, NULL);
}

void viola_add(struct viola_transaction *transaction, unsigned table, const uint64_t *key,
               size_t offset, int64_t amount)
{
    add_for_layer(transaction, operation_on(OPERATION_ADD, 0, offset, 8), table, key, &amount);
}

int viola_commit(struct viola_transaction *transaction, uint32_t flags)
{
    return transaction_commit(transaction_of(transaction),
                              flags & (VIOLA_UNORDERED | VIOLA_DURABLE));
}
