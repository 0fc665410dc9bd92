/* tree.h: the B+tree of one table. Entries are sorted, and an inner page's first key is ignored. */
#pragma once

#include "store/btree/cache.h"

#define MOST_LEVELS 12

/* The pages from the top down to the leaf where a key belongs. Valid until the caller waits. */
struct path {
    unsigned table;
    size_t depth; /* zero for an empty table */
    struct page *pages[MOST_LEVELS];
    size_t indexes[MOST_LEVELS]; /* in the leaf: of the first entry that is not below the key */
    bool is_found;
    struct pointer missing; /* the page that could not be followed, after a failure */
};

static inline size_t leaf_capacity(const struct table_root *table)
{
    return PAGE_ROOM / (8 * (size_t)table->key_words + align_up(table->value_size, 8));
}

static inline size_t table_key_bytes(const struct store *store, unsigned table)
{
    return sizeof(uint64_t) * store->root.tables[table].key_words;
}

static inline struct page *path_leaf(const struct path *path)
{
    return path->pages[path->depth - 1];
}

static inline int compare_keys(const uint64_t *a, const uint64_t *b, size_t words)
{
    for (size_t i = 0; i < words; i++)
        if (a[i] != b[i])
            return a[i] < b[i] ? -1 : 1;
    return 0;
}

size_t entry_size(const struct page *page);
uint64_t *entry_at(const struct page *page, size_t index);

/* The value in a leaf, or the pointer in an inner page. */
void *entry_value(const struct page *page, size_t index);

/* Goes down as far as pages are in memory. Fails with -EAGAIN or VIOLA_CORRUPT. Does not wait. */
int tree_descend(struct store *store, unsigned table, const uint64_t *key, struct path *path);

/* As tree_descend(), but loads pages. After a failure, the path ends above the failed page. */
int tree_find(struct store *store, unsigned table, const uint64_t *key, struct path *path);

/* The first key to the right of the path's end, or false if there is none. */
bool path_next_key(const struct store *store, const struct path *path, uint64_t *key);

/* read_ahead.c: may load the page that the path lacks, with its next siblings. May wait. */
void tree_read_ahead(struct store *store, const struct path *path);

/* tree_change.c. These do not wait: pages, places and frames must have been prepared. */

/* Makes every page of the path dirty. */
void tree_touch(struct store *store, struct path *path);

/* These need a touched path. tree_insert() returns the value, which is zeroes for a new key. */
void *tree_insert(struct store *store, struct path *path, const uint64_t *key);
void tree_remove(struct path *path);

/* Frees the pages on the way to the key that are empty, and merges those that are nearly so. */
void tree_tidy(struct store *store, unsigned table, const uint64_t *key);

/* Marks the damaged page beneath the end of a touched path, so that it is never read again. */
void tree_poison(struct store *store, const struct path *path);
