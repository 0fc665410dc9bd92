/*
 * edit.c: one transaction changes a row's records, allocates or frees its blocks, and counts them.
 *
 * The counts in memory change right after the commit, with no wait in between.
 */
#include <assert.h>

#include "edit.h"

#define ALLOCATOR_ROW_BLOCKS (8 * VIOLA_MIB / BLOCK_BYTES)
#define RECORDS_PER_ROW 2
#define RECORDS_PER_EDIT 20 /* so that the records' bytes fit in a transaction */

/* A joined run must still be one change, so it may not cross a row of the allocator or the
 * index. */
static bool can_join(const struct effect *earlier, const struct effect *effect)
{
    uint64_t boundary = effect->kind <= FREE ? ALLOCATOR_ROW_BLOCKS : CHUNK_ROWS;

    if (earlier->kind != effect->kind || earlier->version != effect->version)
        return false;
    return effect->kind == ADD_USED || effect->kind == ADD_EXCLUSIVE ||
           (earlier->start + (uint64_t)earlier->amount == effect->start &&
            effect->start % boundary);
}

void effects_add(struct effects *effects, struct effect effect)
{
    for (size_t i = effects->count; i-- > 0;) {
        if (can_join(&effects->items[i], &effect)) {
            effects->items[i].amount += effect.amount;
            return;
        }
    }
    assert(effects->count < VIOLA_COUNT_OF(effects->items));
    effects->items[effects->count++] = effect;
}

void effects_give_up(struct effects *effects, struct version *version, const struct record *record,
                     const struct sharers *sharers, uint64_t index)
{
    struct version *sole_holder = sole_sharer(sharers, index);

    if (sole_holder)
        effects_add(effects, (struct effect){ADD_EXCLUSIVE, sole_holder, .amount = 1});
    if (sharers->any >> index & 1)
        return;
    effects_add(effects, (struct effect){FREE, NULL, entry_address(record->entries[index]), 1});
    effects_add(effects, (struct effect){ADD_EXCLUSIVE, version, .amount = -1});
}

void edit_begin(struct edit *edit, struct pool *pool, struct version *editor)
{
    edit->pool = pool;
    edit->editor = editor;
    edit->effects.count = edit->record_changes = edit->row_count = edit->cursor = 0;
    viola_begin(pool->node, &edit->transaction);
}

int edit_row(struct edit *edit, uint64_t row, const struct effects *effects)
{
    size_t records = edit->record_changes + RECORDS_PER_ROW;
    /* One change is kept for the cursor. */
    bool fits = edit->row_count < ROWS_PER_EDIT && records <= RECORDS_PER_EDIT &&
                records + edit->effects.count + effects->count < VIOLA_MAX_CHANGES;
    int err = fits ? 0 : edit_commit(edit);
    int64_t blocks = 0;

    if (err)
        return err;
    for (const struct effect *effect = effects->items; effect < effects->items + effects->count;
         effect++) {
        effects_add(&edit->effects, *effect);
        if (effect->kind <= FREE)
            blocks += effect->kind == KEEP ? effect->amount : -effect->amount;
    }
    edit->rows[edit->row_count].key = row_key(edit->editor, row);
    edit->rows[edit->row_count++].blocks = blocks;
    return 0;
}

void edit_patch(struct edit *edit, const struct version *owner, uint64_t row,
                const uint64_t *entries, uint64_t first, uint64_t end)
{
    viola_patch(&edit->transaction, MAP, (const uint64_t[]){row_key(owner, row), ~owner->saved.id},
                first * sizeof(*entries), entries + first, (end - first) * sizeof(*entries));
    edit->record_changes++;
}

void edit_put(struct edit *edit, const struct version *owner, uint64_t row, const uint64_t *entries)
{
    viola_put(&edit->transaction, MAP, (const uint64_t[]){row_key(owner, row), ~owner->saved.id},
              entries);
    edit->record_changes++;
}

void edit_delete(struct edit *edit, const struct version *owner, uint64_t row)
{
    viola_delete(&edit->transaction, MAP,
                 (const uint64_t[]){row_key(owner, row), ~owner->saved.id});
    edit->record_changes++;
}

static void encode(struct viola_transaction *transaction, const struct effect *effect)
{
    const struct version *version = effect->version;
    struct viola_allocation run = {address_offset(effect->start),
                                   (uint64_t)effect->amount * BLOCK_BYTES,
                                   address_slot(effect->start)};

    switch (effect->kind) {
    case KEEP:
        viola_keep(transaction, &run);
        break;
    case FREE:
        viola_free(transaction, run.slot, run.offset, run.length);
        break;
    case ADD_USED:
        viola_add(transaction, CATALOG, &version->serial, offsetof(struct listing, used),
                  effect->amount);
        break;
    case ADD_EXCLUSIVE:
        viola_add(transaction, CATALOG, &version->serial, offsetof(struct listing, exclusive),
                  effect->amount);
        break;
    case LIST_ROWS:
    case UNLIST_ROWS:
        viola_set_bits(transaction, INDEX,
                       (const uint64_t[]){version->saved.family, version->saved.id,
                                          effect->start / CHUNK_ROWS},
                       effect->start % CHUNK_ROWS, (size_t)effect->amount,
                       effect->kind == LIST_ROWS);
        break;
    }
}

static void take_effect(const struct edit *edit, const struct effect *effect)
{
    struct version *version = effect->version;

    if (effect->kind == LIST_ROWS)
        version->gap_end = 0;
    if (effect->kind != ADD_USED && effect->kind != ADD_EXCLUSIVE)
        return;
    space_count(edit->pool, version, -1);
    *(effect->kind == ADD_USED ? &version->saved.used : &version->saved.exclusive) +=
        effect->amount;
    space_count(edit->pool, version, 1);
    edit->pool->unshared += version != edit->editor && is_volume(version);
}

int edit_commit(struct edit *edit)
{
    struct pool *pool = edit->pool;
    const struct effects *effects = &edit->effects;

    for (size_t i = 0; i < effects->count; i++)
        encode(&edit->transaction, &effects->items[i]);
    if (edit->cursor)
        viola_patch(&edit->transaction, CATALOG, &edit->editor->serial,
                    offsetof(struct listing, cursor), &edit->cursor, sizeof(edit->cursor));

    int err = viola_commit(&edit->transaction, 0);
    for (size_t i = 0; !err && i < effects->count; i++)
        take_effect(edit, &effects->items[i]);
    for (size_t i = 0; !err && i < edit->row_count; i++)
        if (edit->rows[i].key < pool->scrubbed_key)
            pool->scrubbed_blocks += edit->rows[i].blocks;
    if (!err && edit->cursor)
        edit->editor->saved.cursor = edit->cursor;
    space_show(pool);
    edit_begin(edit, pool, edit->editor);
    return err;
}
