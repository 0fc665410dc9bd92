/* tree_change.c: inserting and removing entries, with splits and merges. */

#include "store/btree/tree.h"

static size_t capacity_of(const struct page *page)
{
    return PAGE_ROOM / entry_size(page);
}

/* The pointer, in the parent or in the root, to the path's page at this depth. */
static struct pointer *pointer_to(struct store *store, const struct path *path, size_t depth)
{
    return depth ? entry_value(path->pages[depth - 1], path->indexes[depth - 1])
                 : &store->root.tables[path->table].top;
}

void tree_touch(struct store *store, struct path *path)
{
    for (size_t depth = 0; depth < path->depth; depth++) {
        cache_change(path->pages[depth]);
        *pointer_to(store, path, depth) = path->pages[depth]->self;
    }
}

void tree_poison(struct store *store, const struct path *path)
{
    pointer_to(store, path, path->depth)->stamp = POISONED_STAMP;
}

static void *open_gap(struct store *store, struct page *page, size_t index, const uint64_t *key)
{
    size_t size = entry_size(page);
    uint64_t *entry = entry_at(page, index);

    memmove(entry_at(page, index + 1), entry, (page->header->count++ - index) * size);
    memset(entry, 0, size);
    memcpy(entry, key, table_key_bytes(store, page->header->table));
    return entry_value(page, index);
}

static void close_gap(struct page *page, size_t index)
{
    memmove(entry_at(page, index), entry_at(page, index + 1),
            (--page->header->count - index) * entry_size(page));
}

static void move_entries(struct page *from, size_t first, struct page *to, size_t position)
{
    size_t count = from->header->count - first, size = entry_size(from);

    memmove(entry_at(to, position + count), entry_at(to, position),
            (to->header->count - position) * size);
    memcpy(entry_at(to, position), entry_at(from, first), count * size);
    to->header->count = (uint16_t)(to->header->count + count);
    from->header->count = (uint16_t)first;
}

static bool is_at_very_end(const struct path *path, size_t depth)
{
    for (size_t i = 0; i < depth; i++)
        if (path->indexes[i] + 1 != path->pages[i]->header->count)
            return false;
    return true;
}

static void add_top(struct store *store, unsigned table, struct page *left, struct page *right)
{
    struct page *top = cache_create(store, table, left->header->level + 1U);

    *(struct pointer *)open_gap(store, top, 0, entry_at(left, 0)) = left->self;
    *(struct pointer *)open_gap(store, top, 1, entry_at(right, 0)) = right->self;
    store->root.tables[table].top = top->self;
}

static void *insert_at(struct store *store, const struct path *path, size_t depth, size_t index,
                       const uint64_t *key)
{
    struct page *page = path->pages[depth];
    size_t count = page->header->count;

    if (count < capacity_of(page))
        return open_gap(store, page, index, key);

    /* Keys that arrive in order leave full pages behind. */
    size_t kept = index == count && is_at_very_end(path, depth) ? count : (count + 1) / 2;
    bool goes_left = index < kept;
    struct page *right = cache_create(store, path->table, page->header->level);

    move_entries(page, kept - goes_left, right, 0);
    void *value =
        goes_left ? open_gap(store, page, index, key) : open_gap(store, right, index - kept, key);
    if (depth)
        *(struct pointer *)insert_at(store, path, depth - 1, path->indexes[depth - 1] + 1,
                                     entry_at(right, 0)) = right->self;
    else
        add_top(store, path->table, page, right);
    return value;
}

void *tree_insert(struct store *store, struct path *path, const uint64_t *key)
{
    if (!path->depth) {
        struct page *leaf = cache_create(store, path->table, 0);

        store->root.tables[path->table].top = leaf->self;
        return open_gap(store, leaf, 0, key);
    }

    size_t index = path->indexes[path->depth - 1];
    return path->is_found ? entry_value(path_leaf(path), index)
                          : insert_at(store, path, path->depth - 1, index, key);
}

void tree_remove(struct path *path)
{
    close_gap(path_leaf(path), path->indexes[path->depth - 1]);
}

/* Merges only with a neighbour that is in memory, so that a commit never waits halfway. */
static void merge_with(struct store *store, const struct path *path, size_t depth, size_t other)
{
    struct page *parent = path->pages[depth - 1], *page = path->pages[depth];
    size_t own = path->indexes[depth - 1], later = max_u64(own, other);
    struct page *neighbour = cache_find(store, entry_value(parent, other));

    if (!neighbour || !page_can_change(neighbour) || neighbour->header->table != path->table ||
        neighbour->header->level != page->header->level ||
        (size_t)neighbour->header->count + page->header->count > capacity_of(page) * 3 / 4)
        return;

    uint64_t separator[VIOLA_MAX_KEY_WORDS];
    size_t seam = other < own ? neighbour->header->count : page->header->count;
    memcpy(separator, entry_at(parent, later), table_key_bytes(store, path->table));
    move_entries(neighbour, 0, page, other < own ? 0 : page->header->count);
    if (page->header->level)
        memcpy(entry_at(page, seam), separator, table_key_bytes(store, path->table));
    *(struct pointer *)entry_value(parent, later - 1) = page->self;
    close_gap(parent, later);
    cache_discard(neighbour);
}

static void tidy_page(struct store *store, const struct path *path, size_t depth)
{
    struct page *page = path->pages[depth], *parent = path->pages[depth - 1];
    size_t index = path->indexes[depth - 1], siblings = parent->header->count;

    if (!page->header->count) {
        close_gap(parent, index);
        cache_discard(page);
        return;
    }
    if (page->header->count > capacity_of(page) / 2)
        return;
    if (index)
        merge_with(store, path, depth, index - 1);
    if (parent->header->count == siblings && index + 1 < siblings)
        merge_with(store, path, depth, index + 1);
}

void tree_tidy(struct store *store, unsigned table, const uint64_t *key)
{
    struct path path;

    if (tree_descend(store, table, key, &path) < 0 || !path.depth)
        return;
    for (size_t depth = 0; depth < path.depth; depth++)
        if (path.pages[depth]->state != PAGE_DIRTY || !page_can_change(path.pages[depth]))
            return;
    for (size_t depth = path.depth - 1; depth > 0; depth--)
        tidy_page(store, &path, depth);

    struct page *top = path.pages[0];
    if (top->header->count > (top->header->level > 0))
        return;
    store->root.tables[table].top =
        top->header->count ? *(struct pointer *)entry_value(top, 0) : (struct pointer){0};
    cache_discard(top);
}
