/* catalog.c: the list of all versions, on disk and in memory, and the nodes that show them. */
#include <stdio.h>
#include <stdlib.h>

#include "catalog.h"

static void insert(struct versions *list, size_t index, struct version *version)
{
    memmove(list->items + index + 1, list->items + index, (list->count++ - index) * sizeof(void *));
    list->items[index] = version;
}

static void take_out(struct versions *list, size_t index)
{
    memmove(list->items + index, list->items + index + 1, (--list->count - index) * sizeof(void *));
}

static size_t serial_position(const struct pool *pool, uint64_t serial)
{
    size_t low = 0, high = pool->all.count;

    while (low < high) {
        size_t middle = (low + high) / 2;

        if (pool->all.items[middle]->serial < serial)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

size_t catalog_position(const struct pool *pool, const char *name)
{
    size_t low = 0, high = pool->named.count;

    while (low < high) {
        size_t middle = (low + high) / 2;

        if (strcmp(pool->named.items[middle]->saved.name, name) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

struct version *catalog_find(const struct pool *pool, const char *name)
{
    size_t index = catalog_position(pool, name);

    if (index == pool->named.count || strcmp(pool->named.items[index]->saved.name, name) != 0)
        return NULL;
    return pool->named.items[index];
}

size_t catalog_snapshots(const struct pool *pool, const char *name, size_t *first)
{
    char bound[LONGEST_NAME + 2];
    size_t length = viola_min(strcspn(name, "@"), LONGEST_NAME);

    snprintf(bound, sizeof(bound), "%.*s@", (int)length, name);
    *first = catalog_position(pool, bound);
    bound[length]++;
    return catalog_position(pool, bound) - *first;
}

struct version *version_new(struct pool *pool, const struct listing *listing)
{
    struct version *version = calloc(1, sizeof(*version));

    if (!version)
        return NULL;
    version->saved = *listing;
    version->saved.created = viola_wall_time();
    version->saved.identity = viola_random();
    version->serial = ++pool->last_serial;
    return version;
}

void version_put(struct viola_transaction *transaction, const struct version *version,
                 const struct listing *listing)
{
    viola_put(transaction, CATALOG, &version->serial, listing);
}

static void add_to_lists(struct pool *pool, struct version *version)
{
    if (version->saved.state == LIVE)
        insert(&pool->named, catalog_position(pool, version->saved.name), version);
    space_count(pool, version, 1);
    pool->catalog_changes++;
    space_show(pool);
}

static void remove_from_lists(struct pool *pool, struct version *version)
{
    if (version->saved.state == LIVE)
        take_out(&pool->named, catalog_position(pool, version->saved.name));
    space_count(pool, version, -1);
    pool->catalog_changes++;
}

void version_add(struct pool *pool, struct version *version, struct version *parent)
{
    insert(&pool->all, pool->all.count, version);
    family_attach(version, parent);
    family_find_forks(version);
    add_to_lists(pool, version);
}

void version_change(struct pool *pool, struct version *version, const struct listing *listing)
{
    remove_from_lists(pool, version);
    version->saved = *listing;
    version->gap_end = 0;
    add_to_lists(pool, version);
}

void version_remove(struct pool *pool, struct version *version)
{
    remove_from_lists(pool, version);
    take_out(&pool->all, serial_position(pool, version->serial));
    family_detach(version);
    free(version);
}

int version_save(struct pool *pool, struct version *version, const struct listing *listing)
{
    struct viola_transaction transaction;

    viola_begin(pool->node, &transaction);
    version_put(&transaction, version, listing);

    int err = viola_commit(&transaction, 0);
    if (!err)
        version_change(pool, version, listing);
    return err;
}

int version_publish(struct pool *pool, struct version *version)
{
    const struct listing *saved = &version->saved;
    struct viola_publication publication = {saved->name, saved->size, saved->identity, BLOCK_BYTES,
                                            TRANSFER_BLOCKS * BLOCK_BYTES};
    int err = is_incoming(version) ? 0 : viola_publish(pool->node, &publication, &version->node);

    if (err || is_incoming(version))
        return err;
    *(struct volume *)viola_state(version->node) = (struct volume){pool, version};
    viola_set_lineage(version->node, &saved->lineage);
    space_count(pool, version, 0);
    return 0;
}

int version_withdraw(struct pool *pool, struct version *version, enum viola_withdrawal when)
{
    struct viola_node *node = version->node;

    /* Forget the node first: the version's status changes meanwhile, and the node may be freed. */
    version->node = NULL;
    pool->is_withdrawing = true;
    viola_wake(&pool->reclaimed);

    int err = node ? viola_withdraw(node, when) : 0;
    pool->is_withdrawing = false;
    if (err)
        version->node = node;
    space_count(pool, version, 0);
    return err;
}

static bool is_valid(const struct pool *pool, const struct listing *listing)
{
    return listing->state >= LIVE && listing->state <= DEAD && listing->family &&
           listing->family <= MOST_VERSIONS && listing->id >> 32 &&
           listing->size <= FAMILY_BLOCKS * BLOCK_BYTES && listing->size % BLOCK_BYTES == 0 &&
           !listing->name[sizeof(listing->name) - 1] && pool->all.count < MOST_VERSIONS &&
           (listing->state != LIVE || pool->named.count < VIOLA_MAX_VOLUMES) &&
           !(listing->flags & IS_SNAPSHOT) == !strchr(listing->name, '@');
}

static int read_listings(struct pool *pool)
{
    struct listing listing;
    int err;

    for (uint64_t serial = 0; !(err = viola_seek(pool->node, CATALOG, &serial, NULL, &listing));
         serial++) {
        if (!is_valid(pool, &listing))
            return VIOLA_CORRUPT;

        struct version *version = calloc(1, sizeof(*version));
        if (!version)
            return -ENOMEM;
        version->saved = listing;
        version->serial = pool->last_serial = serial;
        version_add(pool, version, NULL);
    }
    return err == -ENOENT ? 0 : err;
}

static int build_trees(struct pool *pool)
{
    for (size_t i = 0; i < pool->all.count; i++) {
        struct version *version = pool->all.items[i];
        size_t index = serial_position(pool, version->saved.parent);
        struct version *parent = index < pool->all.count ? pool->all.items[index] : NULL;

        if (!version->saved.parent)
            continue;
        if (!parent || parent->serial != version->saved.parent ||
            parent->saved.family != version->saved.family || parent->saved.id >= version->saved.id)
            return VIOLA_CORRUPT;
        family_attach(version, parent);
    }
    for (size_t i = 0; i < pool->all.count; i++)
        if (!pool->all.items[i]->parent)
            family_find_forks(pool->all.items[i]);
    return 0;
}

/* Publishes volumes before snapshots. If memory runs out, the unpublished can still be deleted. */
static int publish_all(struct pool *pool)
{
    size_t count = pool->named.count, published = 0;
    int err = 0;

    for (size_t i = 0; !err && i < 2 * count; i++) {
        struct version *version = pool->named.items[i < count ? i : i - count];

        if (is_volume(version) == (i < count) && !(err = version_publish(pool, version)))
            published++;
    }
    if (err != -ENOMEM || !published)
        return err;
    viola_log(pool->node, "warning: %zu of its snapshots and volumes are not served: %s",
              count - published, viola_reason(pool->node));
    return 0;
}

int catalog_load(struct pool *pool)
{
    pool->all = (struct versions){.items = calloc(MOST_VERSIONS, sizeof(void *))};
    pool->named = (struct versions){.items = calloc(VIOLA_MAX_VOLUMES, sizeof(void *))};

    int err = pool->all.items && pool->named.items ? read_listings(pool) : -ENOMEM;
    if (!err)
        err = build_trees(pool);
    if (!err)
        err = viola_seek(pool->node, MOVES, &pool->moving_key, NULL, &pool->move);
    if (err && err != -ENOENT)
        return viola_fail(pool->node, -err, "cannot read its list of volumes: %s", strerror(-err));
    if (err)
        pool->moving_key = 0;
    return publish_all(pool);
}

void catalog_free(struct pool *pool)
{
    for (size_t i = 0; i < pool->all.count; i++)
        free(pool->all.items[i]);
    free(pool->all.items);
    free(pool->named.items);
}
