/*
 * tree.c: finding keys.
 *
 * A reader takes no lock. The tree may change while a reader waits for a page, so the reader then
 * starts again from the top.
 */
#include "store/btree/tree.h"

#define WORDS_PER_CACHE_LINE 8

static const struct table_root *table_of(const struct page *page)
{
    return &page->store->root.tables[page->header->table];
}

size_t entry_size(const struct page *page)
{
    const struct table_root *table = table_of(page);

    return 8 * (size_t)table->key_words +
           (page->header->level ? sizeof(struct pointer) : align_up(table->value_size, 8));
}

uint64_t *entry_at(const struct page *page, size_t index)
{
    return (uint64_t *)(page->header + 1) + index * entry_size(page) / 8;
}

void *entry_value(const struct page *page, size_t index)
{
    return entry_at(page, index) + table_of(page)->key_words;
}

/* The index of the first key above `key`; in a leaf, of the first key that is not below `key`. */
static size_t search(const struct page *page, const uint64_t *key, size_t words)
{
    const uint64_t *entries = entry_at(page, 0);
    size_t stride = entry_size(page) / 8, low = page->header->level > 0, high = page->header->count;
    int threshold = page->header->level > 0;

    /* Each wide entry's key has a CPU cache line of its own. Fetched one by one, as the search
     * comes to them, those lines take most of a lookup's time. */
    for (size_t i = 0; stride >= WORDS_PER_CACHE_LINE && i < high; i++)
        __builtin_prefetch(entries + i * stride);
    while (low < high) {
        size_t middle = (low + high) / 2;

        if (compare_keys(entries + middle * stride, key, words) < threshold)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static bool fits_path(const struct page *page, const struct path *path)
{
    const struct page_header *header = page->header;

    return header->table == path->table && header->level < MOST_LEVELS - 1 &&
           (!path->depth || header->level + 1 == path_leaf(path)->header->level) &&
           header->count * entry_size(page) <= PAGE_ROOM && (header->count || !header->level);
}

int tree_descend(struct store *store, unsigned table, const uint64_t *key, struct path *path)
{
    const struct pointer *pointer = &store->root.tables[table].top;
    size_t words = store->root.tables[table].key_words;

    path->table = table;
    path->depth = 0;
    path->is_found = false;
    while (pointer->stamp || path->depth) {
        struct page *page = cache_find(store, pointer);

        if (!page || !fits_path(page, path)) {
            path->missing = *pointer;
            return page ? VIOLA_CORRUPT : -EAGAIN;
        }

        size_t index = search(page, key, words) - (page->header->level > 0);
        path->pages[path->depth] = page;
        path->indexes[path->depth++] = index;
        if (!page->header->level) {
            path->is_found =
                index < page->header->count && compare_keys(entry_at(page, index), key, words) == 0;
            break;
        }
        pointer = entry_value(page, index);
    }
    return 0;
}

static void ask_for_repair(struct store *store, const struct path *path, const uint64_t *key)
{
    for (size_t i = 0; i < path->depth && !store->pages.needs_repair && !store->is_read_only; i++) {
        if (!path->pages[i]->has_bad_copy)
            continue;
        store->pages.needs_repair = true;
        store->pages.repair_table = path->table;
        memcpy(store->pages.repair_key, key, table_key_bytes(store, path->table));
        wake_all(&store->work_arrived);
    }
}

int tree_find(struct store *store, unsigned table, const uint64_t *key, struct path *path)
{
    uint64_t failed_stamp = 0;
    int failure = 0, err;

    /* A page that fails to load may just have been replaced, so descend once more to see. */
    while ((err = tree_descend(store, table, key, path)) == -EAGAIN &&
           !(failure && path->missing.stamp == failed_stamp)) {
        failed_stamp = path->missing.stamp;
        tree_read_ahead(store, path);
        failure = cache_load(store, &path->missing);
    }
    err = err == -EAGAIN ? failure : err;
    if (!err)
        ask_for_repair(store, path, key);
    else if (err == VIOLA_CORRUPT && log_limit_allows(&store->damage_log, viola_now()))
        log_about(LEVEL_ERROR, store->node->name,
                  "every copy of a page of its metadata is damaged");
    return err;
}

bool path_next_key(const struct store *store, const struct path *path, uint64_t *key)
{
    for (size_t i = path->depth; i-- > 0;) {
        const struct page *page = path->pages[i];

        if (page->header->level && path->indexes[i] + 1 < page->header->count) {
            memcpy(key, entry_at(page, path->indexes[i] + 1), table_key_bytes(store, path->table));
            return true;
        }
    }
    return false;
}
