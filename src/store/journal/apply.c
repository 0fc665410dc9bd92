/* apply.c: what each operation does to the pages. */

#include "store/journal/transaction.h"

static const void *data_of(const struct store *store, const struct operation *operation)
{
    return operation->words + store->root.tables[operation->table].key_words;
}

static bool only_clears(const struct store *store, const struct operation *operation)
{
    if (operation->code == OPERATION_PATCH)
        return is_all_zero(data_of(store, operation), operation->length);
    return operation->code == OPERATION_DELETE || operation->code == OPERATION_CLEAR_BITS;
}

bool operation_may_insert(const struct store *store, const struct operation *operation)
{
    return operation->code != OPERATION_TOUCH && !only_clears(store, operation);
}

static void change_bits(struct store *store, const struct operation *operation, uint8_t *value)
{
    bool sets = operation->code == OPERATION_SET_BITS;
    uint64_t changed = 0, slot = operation->words[0] >> 56;

    for (size_t bit = operation->offset; bit < (size_t)operation->offset + operation->length;
         bit++) {
        bool differs = (value[bit / 8] >> bit % 8 & 1) != sets;

        value[bit / 8] ^= (uint8_t)(differs << bit % 8);
        changed += differs;
    }
    if (operation->table != TABLE_SPACE || slot >= store->member_count)
        return;
    store->root.members[slot].used_blocks += sets ? changed : -changed;
    if (!sets)
        allocator_note_free(store, operation->words[0], operation->offset, operation->length);
}

static void add_number(uint8_t *field, const uint64_t *amount)
{
    uint64_t number;

    memcpy(&number, field, sizeof(number));
    number += *amount;
    memcpy(field, &number, sizeof(number));
}

/* Returns whether the operation has removed the key. */
static bool apply_to_key(struct store *store, const struct operation *operation)
{
    struct path path;

    if (tree_descend(store, operation->table, operation->words, &path) < 0)
        log_fatal("%s: a page left memory during a commit", store->node->name);
    if (!path.is_found && only_clears(store, operation))
        return false;
    tree_touch(store, &path);
    if (operation->code == OPERATION_TOUCH)
        return false;

    uint8_t *value = tree_insert(store, &path, operation->words);
    if (operation->code == OPERATION_PUT || operation->code == OPERATION_PATCH)
        memcpy(value + operation->offset, data_of(store, operation), operation->length);
    else if (operation->code == OPERATION_ADD)
        add_number(value + operation->offset, data_of(store, operation));
    else if (operation->code != OPERATION_DELETE)
        change_bits(store, operation, value);

    bool removes = operation->code == OPERATION_DELETE ||
                   (operation->code != OPERATION_PUT && only_clears(store, operation) &&
                    is_all_zero(value, store->root.tables[operation->table].value_size));
    if (operation->table == TABLE_SPACE && operation->words[0] >= loan_key(0))
        loans_note(store, operation->words[0], removes ? NULL : value);
    if (removes)
        tree_remove(&path);
    return removes;
}

void entry_apply(struct store *store, const struct entry_header *entry)
{
    bool has_removed = false;

    for_each_operation (operation, entry) {
        const struct place *places = (const struct place *)operation->words;

        if (operation_has_key(operation))
            has_removed |= apply_to_key(store, operation);
        for (size_t i = 0;
             operation->code == OPERATION_GIVE && i < operation->length / sizeof(*places); i++)
            allocator_note_place(store, places[i]);
    }
    /* Tidy last, since freeing a page hands its keys to a neighbour that may not be in memory. */
    for_each_operation (operation, entry)
        if (has_removed && operation_has_key(operation) && only_clears(store, operation))
            tree_tidy(store, operation->table, operation->words);
}
