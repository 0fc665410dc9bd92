/*
 * catalog.c: creating, deleting and resizing logical disks.
 *
 * Deleting a disk shrinks it to nothing. Shrinking replays the pending records and then changes the
 * listing, which is when it takes effect. The job `reclaim` later drops the blocks past the end.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "disks.h"

#define ROWS_PER_STEP 256

static struct disk *find(const struct log *log, const char *name)
{
    for (size_t id = 0; id < log->disks->id_end; id++)
        if (log->disks->by_id[id] && strcmp(log->disks->by_id[id]->listing.name, name) == 0)
            return log->disks->by_id[id];
    return NULL;
}

static void show_usage(struct log *log, uint16_t id)
{
    const struct disk *disk = log->disks->by_id[id];
    const struct usage *usage = &log_service(log, id)->usage;

    if (disk->node)
        *(struct volume *)viola_state(disk->node) = (struct volume){
            log, id, usage->blocks * BLOCK_BYTES, usage->charged, disk->listing.quota};
}

static void report_lost(struct log *log, uint16_t id, uint64_t tag)
{
    viola_log(log->node, "the block at %" PRIu64 " of '%s' is lost", tag * BLOCK_BYTES,
              log->disks->by_id[id]->listing.name);
}

static const struct service_type disk_service = {.replay = map_replay,
                                                 .release = pending_release,
                                                 .counted = show_usage,
                                                 .report_lost = report_lost,
                                                 .find_live = map_find_live,
                                                 .move = map_move};

static int publish(struct log *log, struct disk *disk)
{
    const struct listing *listing = &disk->listing;
    int err =
        viola_publish(log->node,
                      &(struct viola_publication){listing->name, listing->size, listing->identity,
                                                  BLOCK_BYTES, MOST_READ * BLOCK_BYTES},
                      &disk->node);

    show_usage(log, disk->id);
    return err;
}

static int withdraw(struct disk *disk, enum viola_withdrawal when)
{
    struct viola_node *node = disk->node;

    disk->node = NULL;
    int err = node ? viola_withdraw(node, when) : 0;
    disk->node = err ? node : NULL;
    return err;
}

static int add(struct log *log, uint16_t id, const struct listing *listing)
{
    struct disks *disks = log->disks;
    struct disk *disk = malloc(sizeof(*disk));
    int err = disk ? log_add_service(log, id, &disk_service) : -ENOMEM;

    if (err) {
        free(disk);
        return err;
    }
    *disk = (struct disk){id, *listing};
    disk->listing.name[VIOLA_MAX_GIVEN_NAME] = '\0';
    disks->by_id[id] = disk;
    disks->id_end = viola_max(disks->id_end, id + 1U);
    log_service(log, id)->quota = listing->quota;
    return 0;
}

static void forget(struct log *log, struct disk *disk)
{
    log_remove_service(log, disk->id);
    log->disks->by_id[disk->id] = NULL;
    free(disk);
}

static int save(struct log *log, struct disk *disk, struct listing listing)
{
    struct viola_transaction transaction;

    viola_begin(log->node, &transaction);
    viola_put(&transaction, TABLE_CATALOG, &(uint64_t){disk->id}, &listing);
    /* Create the usage row now, so that a replay never needs room to insert it. */
    viola_add(&transaction, TABLE_USAGE, &(uint64_t){disk->id}, 0, 0);

    int err = viola_commit(&transaction, 0);
    if (err)
        return err;
    disk->listing = listing;
    log_service(log, disk->id)->quota = listing.quota;
    show_usage(log, disk->id);
    return 0;
}

static int delist(struct log *log, struct disk *disk)
{
    struct viola_transaction transaction;

    viola_begin(log->node, &transaction);
    viola_delete(&transaction, TABLE_CATALOG, &(uint64_t){disk->id});
    viola_delete(&transaction, TABLE_USAGE, &(uint64_t){disk->id});

    int err = viola_commit(&transaction, 0);
    if (!err)
        forget(log, disk);
    return err;
}

/* Drops some rows past the end. The last step frees `disk` if the disk was deleted. */
static int clear_some_tail(struct log *log, struct disk *disk)
{
    struct listing listing = disk->listing;
    uint64_t block = listing.size / BLOCK_BYTES;
    int err = 0;

    for (int rows = 0; !err && rows < ROWS_PER_STEP; rows++)
        err = map_clear_tail(log, disk->id, &block);
    if (err != -ENOENT)
        return err;
    listing.flags &= ~(uint64_t)HAS_TAIL;
    return listing.size ? save(log, disk, listing) : delist(log, disk);
}

static struct disk *first_with_tail(const struct disks *disks)
{
    for (size_t id = 0; id < disks->id_end; id++)
        if (disks->by_id[id] && (disks->by_id[id]->listing.flags & HAS_TAIL))
            return disks->by_id[id];
    return NULL;
}

static int reclaim_run(struct viola_node *node, struct viola_job *job)
{
    struct log *log = viola_state(node);
    struct disks *disks = log->disks;
    int err = 0;

    while (!err && first_with_tail(disks) && viola_job_progress(job, 0, 0)) {
        viola_lock_volumes(node);
        struct disk *disk = first_with_tail(disks);
        err = disk ? clear_some_tail(log, disk) : 0;
        viola_unlock_volumes(node);
    }
    return err;
}

static void start_reclaim(struct log *log)
{
    if (first_with_tail(log->disks) && !viola_is_read_only(log->node))
        viola_job_start(log->node, "reclaim", reclaim_run);
}

int catalog_load(struct log *log)
{
    struct listing listing;
    int err;

    for (uint64_t id = 0; !(err = viola_seek(log->node, TABLE_CATALOG, &id, NULL, &listing)); id++)
        if ((err = id < MOST_SERVICES ? add(log, (uint16_t)id, &listing) : VIOLA_CORRUPT))
            return err;
    return err == -ENOENT ? 0 : err;
}

int catalog_publish(struct log *log)
{
    struct disks *disks = log->disks;
    int err = 0;

    for (size_t id = 0; !err && id < disks->id_end; id++)
        if (disks->by_id[id] && disks->by_id[id]->listing.size)
            err = publish(log, disks->by_id[id]);
    if (!err)
        start_reclaim(log);
    return err;
}

void catalog_free(struct log *log)
{
    for (size_t id = 0; log->disks && id < log->disks->id_end; id++)
        free(log->disks->by_id[id]);
    free(log->disks);
}

static uint64_t size_of(struct viola_node *node, const char *name)
{
    const struct disk *disk = find(viola_state(node), name);

    return disk ? disk->listing.size : 0;
}

static int create(struct viola_node *node, const char *name,
                  const struct viola_volume_arguments *arguments)
{
    struct log *log = viola_state(node);
    struct disks *disks = log->disks;
    struct listing listing = {viola_round_up(arguments->size, BLOCK_BYTES), arguments->quota,
                              viola_random()};
    size_t named = 0, id = 0;
    int err = 0;

    for (size_t other = 0; other < disks->id_end; other++)
        named += disks->by_id[other] && disks->by_id[other]->listing.size;
    while (id < MOST_SERVICES && disks->by_id[id])
        id++;
    if (named >= VIOLA_MAX_VOLUMES)
        return viola_fail(log->node, EMLINK, "it can have at most %d volumes", VIOLA_MAX_VOLUMES);
    if (id == MOST_SERVICES)
        return viola_fail(log->node, EBUSY, "too much that was deleted is still being reclaimed");
    while (!err && !log_table_room(log))
        err = log_make_room_for_rows(log, 1);
    if (err)
        return viola_fail(log->node, -err, "its map cannot grow: %s", strerror(-err));
    snprintf(listing.name, sizeof(listing.name), "%s", name);

    err = add(log, (uint16_t)id, &listing);
    if (err)
        return err;

    struct disk *disk = disks->by_id[id];
    assert(disk);
    err = save(log, disk, listing);
    if (err) {
        forget(log, disk);
        return err;
    }
    /* Without this sync, recovery could replay the disk's records into an earlier disk of its
     * id. */
    err = viola_sync(log->node);
    return err ? err : publish(log, disk);
}

static int shrink(struct log *log, struct disk *disk, uint64_t size, enum viola_withdrawal when)
{
    struct listing listing = disk->listing;
    int err = withdraw(disk, when);

    if (err) {
        show_usage(log, disk->id);
        return err;
    }
    listing.size = size;
    listing.flags |= HAS_TAIL;
    /* A new identity tells a client that reconnects that this is not the disk it knew. */
    listing.identity = viola_random();
    if (!size)
        memset(listing.name, 0, sizeof(listing.name));
    err = log_replay_all(log);
    if (!err)
        err = save(log, disk, listing);

    int publishing_err = disk->listing.size ? publish(log, disk) : 0;
    start_reclaim(log);
    return err ? err : publishing_err;
}

static int remove_disk(struct viola_node *node, const char *name, enum viola_withdrawal when)
{
    return shrink(viola_state(node), find(viola_state(node), name), 0, when);
}

static int resize(struct viola_node *node, const char *name, uint64_t size)
{
    struct log *log = viola_state(node);
    struct disk *disk = find(log, name);

    if (size < disk->listing.size)
        return shrink(log, disk, size, VIOLA_BY_FORCE);

    int err = 0;
    while (!err && (disk->listing.flags & HAS_TAIL)) {
        assert(disk->listing.size);
        err = clear_some_tail(log, disk);
        viola_sleep(0);
    }

    struct listing listing = disk->listing;
    listing.size = size;
    return err ? err : save(log, disk, listing);
}

/* Large enough to fill the log with data that compresses as well as the log can count. */
static uint64_t full_size(struct viola_node *node)
{
    const struct log *log = viola_state(node);

    return viola_round_up(log->capacity * (BLOCK_BYTES / LEAST_CHARGED), VIOLA_MIB);
}

const struct viola_catalog log_catalog = {.block_size = BLOCK_BYTES,
                                          .listed = offsetof(struct log, volume),
                                          .size_of = size_of,
                                          .create = create,
                                          .remove = remove_disk,
                                          .resize = resize,
                                          .full_size = full_size};

int run_quota(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    const struct viola_volume_arguments *given = arguments;
    const char *name;
    int err = viola_parse_volume(node, given->volume, VIOLA_VOLUME_NAME | VIOLA_EXISTING, &name);

    if (err)
        return err;

    struct disk *disk = find(viola_state(node), name);
    struct listing listing = disk->listing;
    listing.quota = given->size;
    return save(viola_state(node), disk, listing);
}
