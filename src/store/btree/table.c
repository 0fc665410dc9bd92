/* table.c: reading tables and objects. */
#include <string.h>

#include "store/journal/transaction.h"

struct store *store_of(const struct viola_node *node)
{
    if (!node->store)
        log_fatal("%s: its layer used a store that is not there", node->name);
    return node->store;
}

unsigned layer_table(const struct store *store, unsigned table)
{
    if (table >= VIOLA_MAX_TABLES || !store->root.tables[table].key_words)
        log_fatal("%s: its layer used table %u, which its schema lacks", store->node->name, table);
    return table;
}

int table_get(struct store *store, unsigned table, const uint64_t *key, void *value)
{
    size_t size = store->root.tables[table].value_size;
    struct path path;
    int err = tree_find(store, table, key, &path);

    if (err || !path.is_found) {
        memset(value, 0, size);
        return err ? err : -ENOENT;
    }
    memcpy(value, entry_value(path_leaf(&path), path.indexes[path.depth - 1]), size);
    return 0;
}

/* `last` may be NULL. */
static bool is_beyond(const uint64_t *key, const uint64_t *last, size_t words)
{
    return last && compare_keys(key, last, words) > 0;
}

int table_seek(struct store *store, unsigned table, uint64_t *key, const uint64_t *last,
               void *value)
{
    const struct table_root *shape = &store->root.tables[table];
    size_t words = shape->key_words;
    uint64_t wanted[VIOLA_MAX_KEY_WORDS];
    struct path path;

    memcpy(wanted, key, 8 * words);

    int err = tree_find(store, table, key, &path);
    while (!err && path.depth && path.indexes[path.depth - 1] == path_leaf(&path)->header->count) {
        uint64_t head = store->journal.head;

        if (!path_next_key(store, &path, key) || is_beyond(key, last, words))
            return -ENOENT;
        err = tree_find(store, table, key, &path);
        /* During the wait, a key may have been inserted into a leaf that the search has passed. */
        if (!err && store->journal.head != head)
            err = tree_find(store, table, memcpy(key, wanted, 8 * words), &path);
    }
    if (err == VIOLA_CORRUPT && !path_next_key(store, &path, key))
        memset(key, 0xff, 8 * words);
    if (err || !path.depth)
        return err ? err : -ENOENT;

    size_t index = path.indexes[path.depth - 1];
    if (is_beyond(entry_at(path_leaf(&path), index), last, words))
        return -ENOENT;
    memcpy(key, entry_at(path_leaf(&path), index), 8 * words);
    memcpy(value, entry_value(path_leaf(&path), index), shape->value_size);
    return 0;
}

int viola_get(struct viola_node *node, unsigned table, const uint64_t *key, void *value)
{
    struct store *store = store_of(node);

    return table_get(store, layer_table(store, table), key, value);
}

int viola_seek(struct viola_node *node, unsigned table, uint64_t *key, const uint64_t *last,
               void *value)
{
    struct store *store = store_of(node);

    return table_seek(store, layer_table(store, table), key, last, value);
}

struct object_key {
    uint64_t words[VIOLA_MAX_KEY_WORDS];
};

static struct object_key object_key(const struct store *store, const char *name, size_t size)
{
    struct object_key key = {0};

    if (strlen(name) > sizeof(key) || size > VIOLA_MAX_OBJECT)
        log_fatal("%s: its layer's object '%s' is too large, or its name", store->node->name, name);
    memcpy(&key, name, strlen(name));
    return key;
}

int viola_get_object(struct viola_node *node, const char *name, void *data, size_t size)
{
    struct store *store = store_of(node);
    struct object_key key = object_key(store, name, size);
    uint8_t value[VIOLA_MAX_OBJECT];
    int err = table_get(store, TABLE_OBJECTS, key.words, value);

    memcpy(data, value, size);
    return err;
}

void viola_put_object(struct viola_transaction *transaction, const char *name, const void *data,
                      size_t size)
{
    struct transaction *own = transaction_of(transaction);
    struct object_key key = object_key(own->store, name, size);
    uint8_t value[VIOLA_MAX_OBJECT] = {0};

    transaction_put(own, TABLE_OBJECTS, key.words, memcpy(value, data, size));
}

int viola_save_object(struct viola_node *node, const char *name, const void *data, size_t size,
                      uint32_t flags)
{
    struct viola_transaction transaction;

    viola_begin(node, &transaction);
    viola_put_object(&transaction, name, data, size);
    return viola_commit(&transaction, flags);
}
