/* pool.c: the layer: thin volumes and their versions, on any number of children. */
#include "io/io.h"
#include "jobs/jobs.h"
#include "replica/transfer.h"
#include "replica/verbs.h"
#include "volumes/volumes.h"

#define RESERVE "reserve"

static int pool_check(struct viola_node *node)
{
    const struct pool *pool = viola_state(node);

    if (pool->chunk % BLOCK_BYTES)
        return viola_fail(node, EINVAL, "chunk must be a multiple of 4K");

    int err = viola_check_volumes(node, &pool->volume, RESERVE);
    return err ? err : history_check_keys(node);
}

static void pool_schema(struct viola_node *node, struct viola_schema *schema)
{
    bool is_apart = viola_given(node, "metadata");

    schema->flags = VIOLA_ALLOCATES | (is_apart ? 0 : VIOLA_ELASTIC);
    schema->tables[CATALOG] = (struct viola_table){1, sizeof(struct listing)};
    /* With a `metadata` node, size the map for records that are only a quarter full. */
    schema->tables[MAP] =
        (struct viola_table){2, ROW_BLOCKS * sizeof(uint64_t), is_apart ? 4 * BLOCK_BYTES : 0};
    schema->tables[INDEX] =
        (struct viola_table){3, CHUNK_ROWS / 8, is_apart ? ROW_BLOCKS * BLOCK_BYTES : 0};
    schema->tables[MOVES] = (struct viola_table){1, sizeof(struct move)};
    schema->tables[ROUTES] = (struct viola_table){1, sizeof(struct route_record)};
}

/* Runs while the pool is open: keeps histories, makes room when full, and retries failed jobs. */
static int maintenance_run(struct viola_node *node, struct viola_job *job)
{
    struct pool *pool = viola_state(node);
    uint64_t may_shrink_at = 0, next;

    do {
        next = pool->snapshot_every.count ? keep_histories(pool, job) : VIOLA_FOREVER;
        if (pool->has_run_full && viola_now() >= may_shrink_at) {
            viola_shrink_store(node);
            space_show(pool);
            may_shrink_at = viola_now() + RETRY_INTERVAL;
            pool->has_run_full = false;
        }
        if (pool->retry_at && viola_now() >= pool->retry_at) {
            pool->retry_at = 0;
            reclaim_start(pool);
            evacuate_start(pool);
        }
        next = viola_min(next, pool->retry_at ? pool->retry_at : VIOLA_FOREVER);
        next = viola_min(next, pool->has_run_full ? may_shrink_at : VIOLA_FOREVER);
    } while (
        viola_job_sleep(job, next == VIOLA_FOREVER ? next : next - viola_min(viola_now(), next)));
    return 0;
}

static void pool_members_changed(struct viola_node *node)
{
    struct pool *pool = viola_state(node);

    space_find_members(pool);
    evacuate_start(pool);
}

static void pool_refresh(struct viola_node *node)
{
    space_show(viola_state(node));
}

static int create_if_absent(struct viola_node *node, const char *name, uint64_t size, bool reserves)
{
    struct pool *pool = viola_state(node);

    return catalog_find(pool, name) ? -EEXIST : create_volume(pool, name, size, reserves);
}

static int pool_update(struct viola_node *node)
{
    struct pool *pool = viola_state(node);

    space_find_members(pool);
    /* A node cannot shrink while it is open. */
    pool->largest_capacity = viola_max(pool->largest_capacity, pool->capacity);
    viola_set_size(node, pool->largest_capacity);
    defragment_configure(pool);
    viola_jobs_wake(node);
    return viola_create_listed(node, &pool->volume, RESERVE, create_if_absent);
}

static int pool_open(struct viola_node *node)
{
    struct pool *pool = viola_state(node);
    int err = viola_reserve(node, GATHERED_BYTES);

    pool->node = node;
    space_find_members(pool);
    if (!err)
        err = catalog_load(pool);
    if (!err)
        err = pool_update(node);
    if (!err)
        err = replica_open(pool);
    if (!err && !viola_is_read_only(node))
        err = viola_chore_start(node, "maintenance", maintenance_run);
    if (err) {
        replica_close(pool);
        catalog_free(pool);
        return err;
    }
    reclaim_start(pool);
    evacuate_start(pool);
    return 0;
}

static void pool_close(struct viola_node *node)
{
    viola_trim_freed(node, viola_now() + VIOLA_SECOND);
    replica_close(viola_state(node));
    catalog_free(viola_state(node));
}

static int published_io(struct viola_node *node, const struct viola_request *request)
{
    static viola_handler *const handlers[] = {[VIOLA_READ] = volume_read,
                                              [VIOLA_WRITE] = volume_write,
                                              [VIOLA_ZERO] = volume_clear,
                                              [VIOLA_TRIM] = volume_clear,
                                              [VIOLA_EXTENTS] = volume_extents};
    const struct volume *volume = viola_state(node);
    viola_handler *handler = volume->route ? inbox_serve : handlers[request->op];

    return handler ? handler(node, request) : 0;
}

static const struct viola_layer volume_layer = {
    .state_size = sizeof(struct volume),
    .status =
        VIOLA_PARAMS(VIOLA_SIZE(struct volume, used, "the data that it shows"),
                     VIOLA_SIZE(struct volume, shared, "the part that another shows too"),
                     VIOLA_SIZE(struct volume, free, "its holes"),
                     VIOLA_SIZE(struct volume, reserved, "still set aside for it"),
                     VIOLA_NUMBER(struct volume, created, "seconds since 1970"),
                     VIOLA_TEXT(struct volume, replication.summary,
                                "where it is sent, or that it is a replica", .key = "replication"),
                     VIOLA_NUMBER(struct volume, replication.lag,
                                  "seconds by which the replica is behind", .key = "lag"),
                     VIOLA_TEXT(struct volume, replication.warning, "why the last transfer failed",
                                .key = "warning")),
    .io = published_io,
    .mark = volume_mark,
    .changes = volume_changes,
};

VIOLA_LAYER(.name = "pool",
            .summary = "thin volumes, snapshots and clones on any number of children",
            .children = {1, VIOLA_MAX_MEMBERS}, .state_size = sizeof(struct pool),
            .params = VIOLA_PARAMS(
                VIOLA_LIST(struct pool, volume,
                           "NAME SIZE [reserve], which init creates if it is absent",
                           .flags = VIOLA_LIVE),
                VIOLA_LIST(struct pool, snapshot_every,
                           "[VOLUME] DURATION between automatic snapshots", .flags = VIOLA_LIVE),
                VIOLA_LIST(struct pool, snapshot_keep, "[VOLUME] NUMBER of them that stay",
                           .flags = VIOLA_LIVE),
                VIOLA_SIZE(struct pool, chunk, "new data goes to the next child after this much",
                           .fallback = "256K", .minimum = BLOCK_BYTES, .maximum = 1024 * VIOLA_MIB,
                           .flags = VIOLA_LIVE),
                VIOLA_CHOICE(struct pool, defragment, "puts scattered data in order when idle",
                             .choices = "no|yes|auto", .fallback = "auto", .flags = VIOLA_LIVE)),
            .status = VIOLA_PARAMS(VIOLA_SIZE(struct pool, capacity, "of the children that stay"),
                                   VIOLA_SIZE(struct pool, used, "by data"),
                                   VIOLA_SIZE(struct pool, shared,
                                              "the part that several versions show"),
                                   VIOLA_SIZE(struct pool, metadata_used, "by the maps"),
                                   VIOLA_SIZE(struct pool, reserved, "still set aside for volumes"),
                                   VIOLA_SIZE(struct pool, free, "for any volume"),
                                   VIOLA_NUMBER(struct pool, volumes, "how many"),
                                   VIOLA_NUMBER(struct pool, snapshots, "how many"),
                                   VIOLA_SIZE(struct pool, defragmented, "moved since it opened"),
                                   VIOLA_NUMBER(struct pool, faults, "that the last scrub found")),
            .verbs = pool_verbs, .volume = &volume_layer, .catalog = &pool_catalog,
            .check = pool_check, .schema = pool_schema, .open = pool_open, .update = pool_update,
            .refresh = pool_refresh, .members_changed = pool_members_changed, .close = pool_close);
