/* log.c: the layer's keys and verbs, and how the log opens and closes. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "core/cleaner.h"
#include "core/lending.h"
#include "core/staging.h"
#include "disks/disks.h"
#include "jobs/jobs.h"

#define GEOMETRY "geometry"
#define JOURNAL_SCALE 8

/* A `metadata` node has room to map twice the size of the members. */
#define BYTES_PER_MAP_ROW (ROW_BLOCKS * BLOCK_BYTES / 2)

static int log_check(struct viola_node *node)
{
    const struct log *log = viola_state(node);

    if (viola_child_count(node) <= log->parity)
        return viola_fail(node, EINVAL,
                          "'parity = %" PRIu64 "' needs at least %" PRIu64
                          " children, but 'on' names %zu",
                          log->parity, log->parity + 1, viola_child_count(node));
    if (log->buffer % BLOCK_BYTES)
        return viola_fail(node, EINVAL, "'buffer' must be a multiple of 4K");
    if (viola_given(node, "spare") && !log->parity)
        return viola_fail(node, EINVAL,
                          "without parity there is nothing to rebuild a 'spare' from");
    return viola_check_volumes(node, &log->volume, NULL);
}

static uint64_t log_member_unit(struct viola_node *node)
{
    struct geometry geometry;

    if (viola_get_object(node, GEOMETRY, &geometry, sizeof(geometry)) < 0)
        return 1;
    return geometry.segment_rows * BLOCK_BYTES;
}

static void log_schema(struct viola_node *node, struct viola_schema *schema)
{
    const struct log *log = viola_state(node);

    schema->version = LOG_VERSION;
    schema->flags = VIOLA_ELASTIC | VIOLA_FILLS_ROLES | VIOLA_UNEQUAL | VIOLA_LENDS;
    schema->journal_scale = JOURNAL_SCALE;
    schema->hardened_size = sizeof(struct hardened) + log->buffer;
    schema->timeout = log->parity || viola_given(node, "timeout") ? log->timeout : 0;
    schema->tables[TABLE_CURSOR] = (struct viola_table){1, sizeof(struct cursor)};
    schema->tables[TABLE_SEGMENTS] = (struct viola_table){1, sizeof(struct segment_row)};
    schema->tables[TABLE_USAGE] = (struct viola_table){1, sizeof(struct usage)};
    schema->tables[TABLE_CATALOG] = (struct viola_table){1, sizeof(struct listing)};
    schema->tables[TABLE_MAP] =
        (struct viola_table){1, ROW_BLOCKS * sizeof(struct pointer), BYTES_PER_MAP_ROW};
}

static bool log_suffices(struct viola_node *node, uint64_t roles, uint64_t whole)
{
    return viola_count_bits(roles & ~whole) <= ((const struct log *)viola_state(node))->parity;
}

static int log_format(struct viola_node *node)
{
    struct viola_transaction transaction;
    struct geometry geometry;
    int err = space_choose_geometry(node, &geometry);

    if (err)
        return err;
    viola_begin(node, &transaction);
    viola_put_object(&transaction, GEOMETRY, &geometry, sizeof(geometry));
    viola_put(&transaction, TABLE_CURSOR, &(uint64_t){0}, &(struct cursor){.stamp = 1});
    return viola_commit(&transaction, 0);
}

static void stop_and_free(struct log *log)
{
    log->is_closing = true;
    viola_wake(&log->staging.to_write);
    viola_wake(&log->staging.to_replay);
    viola_wake(&log->staging.to_hint);
    viola_wake(&log->cleaner.wanted);
    viola_wake(&log->space.to_lend);
    viola_join(&log->fibers, VIOLA_FOREVER);
    log->is_open = false;
    catalog_free(log);
    codec_destroy(log->codec);
    free(log->services);
    free(log->space.segments);
}

static void follow_members(struct log *log)
{
    reshape_retarget(log);
    if (viola_is_read_only(log->node))
        return;
    if (log->members.rebuilding)
        viola_job_start(log->node, "rebuild", rebuild_run);
    verify_start(log);
}

static void log_members_changed(struct viola_node *node)
{
    struct log *log = viola_state(node);

    follow_members(log);
    if (log->capacity > log->largest_capacity)
        viola_request_update(node);
}

/* A lower parity takes effect at once. A higher one is refused by `apply` if the data would not
 * fit. That is not known while a new child is joining, so the log then waits for room. */
static int follow_parity(struct log *log)
{
    struct viola_node *node = log->node;

    if (viola_is_read_only(node) || !log->is_upgraded)
        return 0;
    if (log->parity < (log->members.extra ? log->members.extra_parity : viola_redundancy(node))) {
        int err = viola_set_redundancy(node, (unsigned)log->parity);

        if (!err)
            viola_log(node, "its parity is lowered to %" PRIu64, log->parity);
        return err;
    }
    if (log->parity > log->last_parity && log->parity > viola_redundancy(node) &&
        viola_count_bits(log->members.roles) >= viola_child_count(node))
        return space_check_target(log, space_asked_target(log), "it cannot raise its parity");
    return 0;
}

static int create_if_absent(struct viola_node *node, const char *name, uint64_t size, bool unused)
{
    if (log_catalog.size_of(node, name))
        return -EEXIST;
    return log_catalog.create(node, name, &(struct viola_volume_arguments){.size = size});
}

static int log_update_node(struct viola_node *node)
{
    struct log *log = viola_state(node);

    members_refresh(log);
    int err = space_check_sizes(log);
    if (!err)
        err = follow_parity(log);
    if (err)
        return err;
    log->last_parity = log->parity;
    defragment_configure(log);
    follow_members(log);
    /* A node cannot shrink while it is open. */
    log->largest_capacity = viola_max(log->largest_capacity, log->capacity);
    viola_set_size(node, log->largest_capacity);
    return viola_create_listed(node, &log->volume, NULL, create_if_absent);
}

/* Version 0 cannot have changed its parity, so that is still the first. The store is raised only
 * after the geometry says so. During the trial of `violactl restart` it stays at version 0. */
static int upgrade(struct log *log)
{
    struct geometry *geometry = &log->geometry;
    int err = 0;

    if (!geometry->has_first_parity) {
        geometry->first_parity = viola_redundancy(log->node);
        geometry->has_first_parity = true;
    }
    if (viola_stored_version(log->node) < LOG_VERSION && !viola_is_read_only(log->node)) {
        err = viola_save_object(log->node, GEOMETRY, geometry, sizeof(*geometry), VIOLA_DURABLE);
        if (!err)
            err = viola_raise_version(log->node);
    }
    log->is_upgraded = viola_stored_version(log->node) == LOG_VERSION;
    return err == -EROFS ? 0 : err;
}

static int load(struct log *log)
{
    int err = viola_get_object(log->node, GEOMETRY, &log->geometry, sizeof(log->geometry));

    log->segment = log->geometry.segment_rows * BLOCK_BYTES;
    if (!err && !space_geometry_is_possible(&log->geometry))
        err = VIOLA_CORRUPT;
    if (!err)
        err = upgrade(log);
    if (!err) {
        members_refresh(log);
        err = space_load(log);
    }
    if (!err)
        err = catalog_load(log);
    if (!err)
        err = log_recover(log);
    if (err && !*viola_reason(log->node))
        return viola_fail(log->node, -err, "cannot recover: %s", strerror(-err));
    return err;
}

static int log_open(struct viola_node *node)
{
    struct log *log = viola_state(node);
    /* Each child and each spare may come to have a role of its own. */
    size_t widest =
        viola_max(viola_count_bits(viola_roles(node)), viola_child_count(node) + log->spare.count);

    log->node = node;
    log->last_parity = log->parity;
    log->image_bytes = image_bytes_for(widest);

    int err = viola_reserve(node, migration_memory_size(log));
    log->services = calloc(MOST_SERVICES, sizeof(*log->services));
    log->disks = calloc(1, sizeof(*log->disks));
    log->codec = codec_create();
    if (!log->services || !log->disks || !log->codec)
        err = -ENOMEM;
    /* Recovery notes blocks too. */
    defragment_configure(log);
    if (!err)
        err = load(log);
    log->is_open = !err;
    log->written_bytes = 0;
    if (!err)
        err = catalog_publish(log);
    if (!err)
        err = log_update_node(node);
    if (err) {
        stop_and_free(log);
        return err;
    }
    viola_scrub_load(node, &log->damaged, scrub_run);
    space_report_health(log);
    if (!viola_is_read_only(node)) {
        writeback_start(log);
        viola_spawn(&log->fibers, cleaner_run, log);
        viola_spawn(&log->fibers, lending_run, log);
        log->is_started = true;
        viola_chore_start(node, "maintenance", maintenance_run);
    }
    return 0;
}

/* Records that cannot be replayed now are recovered at the next open. */
static void log_close(struct viola_node *node)
{
    struct log *log = viola_state(node);

    if (!viola_is_read_only(node))
        log_replay_all(log);
    stop_and_free(log);
}

struct member_arguments {
    const char *member;
};

static int run_scrub(struct viola_node *node, struct viola_job *job, const void *unused)
{
    return viola_job_start(node, "scrub", scrub_run);
}

static int run_evacuate(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    return evacuate_member(viola_state(node), ((const struct member_arguments *)arguments)->member);
}

static int run_fail(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    int slot = viola_find_member(node, ((const struct member_arguments *)arguments)->member);

    return slot < 0 ? slot : viola_fail_member(node, (size_t)slot);
}

#define MEMBER_ARGUMENTS                                                                           \
    VIOLA_PARAMS(                                                                                  \
        VIOLA_TEXT(struct member_arguments, member, "the child", .flags = VIOLA_REQUIRED)),        \
        sizeof(struct member_arguments)

static const struct viola_verb log_verbs[] = {
    VIOLA_CREATE_VERB(
        VIOLA_SIZE(struct viola_volume_arguments, quota, "the most that it may store")),
    VIOLA_DELETE_VERB("removes a volume"),
    VIOLA_RESIZE_VERB,
    VIOLA_VOLUME_VERB("quota", "limits what a volume may store", run_quota, 0,
                      VIOLA_SIZE(struct viola_volume_arguments, size, "in bytes, or 0 for no limit",
                                 .flags = VIOLA_REQUIRED)),
    {"scrub", "checks and repairs every stripe in the background", run_scrub,
     .flags = VIOLA_WRITES | VIOLA_HARMLESS},
    VIOLA_DEFRAGMENT_VERB,
    {"evacuate", "empties a child in the background", run_evacuate, MEMBER_ARGUMENTS,
     .flags = VIOLA_WRITES},
    {"fail", "drops a member until it is accepted again", run_fail, MEMBER_ARGUMENTS},
    {0},
};

static const struct viola_layer volume_layer = {
    .flags = VIOLA_ATOMIC_WRITES | VIOLA_ORDERS_WRITES,
    .state_size = sizeof(struct volume),
    .status = VIOLA_PARAMS(VIOLA_SIZE(struct volume, used, "the data that it shows"),
                           VIOLA_SIZE(struct volume, stored, "what that takes in the log"),
                           VIOLA_SIZE(struct volume, quota, "the most that it may store, or 0")),
    .read = volume_read,
    .write = volume_write,
    .zero = volume_clear,
    .trim = volume_clear,
    .extents = volume_extents,
    .space = volume_space,
    .reserve = volume_reserve,
};

VIOLA_LAYER(.name = "log", .summary = "a striped log with parity, and logical disks in it",
            .flags = VIOLA_VERIFIES, .children = {1, MOST_ROLES}, .state_size = sizeof(struct log),
            .params = VIOLA_PARAMS(
                VIOLA_NUMBER(struct log, parity, "children that it can lose: 0, 1 or 2",
                             .fallback = "1", .maximum = MOST_PARITY,
                             .flags = VIOLA_LIVE | VIOLA_REDUNDANCY),
                VIOLA_CHOICE(struct log, compress, "for blocks that are written from now on",
                             .choices = codec_names, .fallback = "none", .flags = VIOLA_LIVE),
                VIOLA_LIST(struct log, volume, "NAME [SIZE], which init creates if it is absent",
                           .flags = VIOLA_LIVE),
                VIOLA_BOOL(struct log, defragment, "puts scattered data in order when idle",
                           .fallback = "yes", .flags = VIOLA_LIVE),
                VIOLA_NODES(struct log, spare, "nodes that take over from members that fail",
                            .flags = VIOLA_SPARES),
                VIOLA_SIZE(struct log, buffer, "memory for stripes on their way to the members",
                           .fallback = "8M", .minimum = 512 * VIOLA_KIB, .maximum = 16 * VIOLA_MIB,
                           .flags = VIOLA_KEEPS_DATA),
                VIOLA_DURATION(struct log, timeout, "after which a member that hangs is failed",
                               .fallback = "30s", .flags = VIOLA_KEEPS_DATA)),
            .status = VIOLA_PARAMS(
                VIOLA_NUMBER(struct log, parity, "as the config asks for"),
                VIOLA_NUMBER(struct log, survives, "further members that it can lose now"),
                VIOLA_SIZE(struct log, to_reshape,
                           "live data that is yet to be rewritten in its new shape"),
                VIOLA_SIZE(struct log, capacity, "the most that can live in it"),
                VIOLA_SIZE(struct log, live, "what its logical disks store"),
                VIOLA_SIZE(struct log, reserved, "kept for the pools on them"),
                VIOLA_SIZE(struct log, map, "what its map takes of the capacity"),
                VIOLA_SIZE(struct log, dead, "what the cleaner can win back"),
                VIOLA_SIZE(struct log, free, "for new data"),
                VIOLA_SIZE(struct log, map_room, "by which the map can grow"),
                VIOLA_SIZE(struct log, segment, "bytes of a member that are cleaned together"),
                VIOLA_RATIO(struct log, compression_ratio, "live data to what it takes"),
                VIOLA_RATIO(struct log, write_amplification,
                            "bytes of stripes for a byte of a client's, since it opened"),
                VIOLA_SIZE(struct log, cleaned, "moved by the cleaner, since it opened"),
                VIOLA_SIZE(struct log, defragmented, "put in order, since it opened"),
                VIOLA_SIZE(struct log, rebuilt, "written by rebuilds, since it opened"),
                VIOLA_NUMBER(struct log, repaired, "bad blocks rewritten, since it opened"),
                VIOLA_SIZE(struct log, dropped, "of a torn stripe, given up when it opened"),
                VIOLA_NUMBER(struct log, damaged, "blocks that the last scrub could not recover")),
            .verbs = log_verbs, .volume = &volume_layer, .check = log_check, .schema = log_schema,
            .format = log_format, .open = log_open, .update = log_update_node, .flush = log_flush,
            .suffices = log_suffices, .members_changed = log_members_changed, .close = log_close,
            .member_unit = log_member_unit, .catalog = &log_catalog);
