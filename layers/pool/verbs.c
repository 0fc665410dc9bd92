/* verbs.c: the pool's commands: their arguments, and what they refuse. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "jobs/jobs.h"
#include "replica/verbs.h"
#include "volumes/volumes.h"

#define ANY_NAME (VIOLA_VOLUME_NAME | VIOLA_SNAPSHOT_NAME)

struct arguments {
    const char *snapshot, *name, *member;
    struct viola_list snapshots;
    uint64_t offset;
};

static uint64_t size_of(struct viola_node *node, const char *name)
{
    const struct version *version = catalog_find(viola_state(node), name);

    return version ? version->saved.size : 0;
}

static int create(struct viola_node *node, const char *name,
                  const struct viola_volume_arguments *arguments)
{
    return create_volume(viola_state(node), name, arguments->size, arguments->reserve);
}

static int remove_version(struct viola_node *node, const char *name, enum viola_withdrawal when)
{
    struct pool *pool = viola_state(node);
    struct version *version = catalog_find(pool, name);
    int err = replica_allow_delete(pool, version, when == VIOLA_BY_FORCE);

    return err ? err : delete_version(pool, version, when);
}

static int resize(struct viola_node *node, const char *name, uint64_t size)
{
    return resize_volume(viola_state(node), catalog_find(viola_state(node), name), size);
}

const struct viola_catalog pool_catalog = {.block_size = BLOCK_BYTES,
                                           .has_snapshots = true,
                                           .listed = offsetof(struct pool, volume),
                                           .size_of = size_of,
                                           .create = create,
                                           .remove = remove_version,
                                           .resize = resize};

static int find(struct viola_node *node, const char *text, unsigned rules, struct version **version)
{
    const char *name;
    int err = viola_parse_volume(node, text, rules | VIOLA_EXISTING, &name);

    *version = err ? NULL : catalog_find(viola_state(node), name);
    return err;
}

/* Finds "tank/db" for "tank/db@monday". */
static int find_volume_of(struct viola_node *node, const char *text, struct version **volume)
{
    char *whole_name = strndup(text, strcspn(text, "@"));
    int err = whole_name ? find(node, whole_name, VIOLA_VOLUME_NAME, volume) : -ENOMEM;

    free(whole_name);
    return err;
}

static int run_reserve(struct viola_node *node, struct viola_job *job, const void *given)
{
    const struct viola_volume_arguments *arguments = given;
    struct version *volume;
    int err = find(node, arguments->volume, VIOLA_VOLUME_NAME, &volume);

    return err ? err : reserve_volume(viola_state(node), volume, arguments->reserve);
}

static int run_snapshot(struct viola_node *node, struct viola_job *job, const void *given)
{
    const struct viola_list *names = &((const struct arguments *)given)->snapshots;
    struct snapshot_request requests[MOST_AT_ONCE];

    if (names->count > MOST_AT_ONCE)
        return viola_fail(node, E2BIG, "one command takes at most %d snapshots", MOST_AT_ONCE);
    for (size_t i = 0; i < names->count; i++) {
        int err = viola_parse_volume(node, names->items[i], VIOLA_SNAPSHOT_NAME | VIOLA_NEW,
                                     &requests[i].name);

        if (err || (err = find_volume_of(node, names->items[i], &requests[i].volume)))
            return err;
        for (size_t earlier = 0; earlier < i; earlier++)
            if (strcmp(requests[earlier].name, requests[i].name) == 0)
                return viola_fail(node, EEXIST, "'%s' is given twice", requests[i].name);
    }
    return take_snapshots(viola_state(node), requests, names->count, 0);
}

static int run_clone(struct viola_node *node, struct viola_job *job, const void *given)
{
    const struct arguments *arguments = given;
    struct version *origin;
    const char *name;
    int err = find(node, arguments->snapshot, VIOLA_SNAPSHOT_NAME, &origin);

    if (!err)
        err = viola_parse_volume(node, arguments->name, VIOLA_VOLUME_NAME | VIOLA_NEW, &name);
    return err ? err : clone_snapshot(viola_state(node), origin, NULL, name);
}

static int run_roll_back(struct viola_node *node, struct viola_job *job, const void *given)
{
    struct pool *pool = viola_state(node);
    char name[LONGEST_NAME + 1];
    struct version *origin;
    int err = find(node, ((const struct arguments *)given)->snapshot, VIOLA_SNAPSHOT_NAME, &origin);

    if (err)
        return err;
    snprintf(name, sizeof(name), "%.*s", (int)strcspn(origin->saved.name, "@"), origin->saved.name);

    struct version *volume = catalog_find(pool, name);
    if (volume && volume->saved.family != origin->saved.family)
        return viola_fail(node, EINVAL,
                          "'%s' belongs to an earlier volume of that name; clone it instead",
                          origin->saved.name);
    return clone_snapshot(pool, origin, volume, name);
}

struct range {
    uint64_t offset, length;
};

static bool print_range(void *job, uint64_t first, uint64_t count)
{
    if (viola_job_print(job, &(struct range){first * BLOCK_BYTES, count * BLOCK_BYTES}))
        return true;
    viola_job_continue(job, "offset", first * BLOCK_BYTES);
    return false;
}

static int run_diff(struct viola_node *node, struct viola_job *job, const void *given)
{
    const struct arguments *arguments = given;
    struct pool *pool = viola_state(node);
    struct comparison comparison = {
        .first = arguments->offset / BLOCK_BYTES, .found = print_range, job, job};
    int err = find(node, arguments->snapshot, ANY_NAME, &comparison.a);

    if (err)
        return err;
    err = arguments->name ? find(node, arguments->name, ANY_NAME, &comparison.b)
                          : find_volume_of(node, arguments->snapshot, &comparison.b);
    if (err)
        return err;

    const struct listing *a = &comparison.a->saved, *b = &comparison.b->saved;
    if (a->family != b->family)
        return viola_fail(node, EINVAL, "'%s' and '%s' have no history in common", a->name,
                          b->name);
    comparison.end = viola_max(a->size, b->size) / BLOCK_BYTES;
    return compare_versions(pool, &comparison);
}

static int run_scrub(struct viola_node *node, struct viola_job *job, const void *unused)
{
    return viola_job_start(node, "scrub", scrub_run);
}

static int run_evacuate(struct viola_node *node, struct viola_job *job, const void *given)
{
    const char *name = ((const struct arguments *)given)->member;
    struct pool *pool = viola_state(node);
    struct viola_member_info member;
    int found = viola_find_member(node, name);
    uint32_t slot = (uint32_t)found;

    if (found < 0 || !viola_member_info(node, slot, &member))
        return -ENOENT;

    /* The others must take the member's data, and space_available() still counts its free room. */
    int64_t lacking = (int64_t)((viola_used(node, slot) + viola_room(node, slot)) / BLOCK_BYTES) -
                      space_available(pool);
    if (!member.is_leaving && pool->slot_count > 1 && lacking > 0)
        return viola_fail(node, ENOSPC,
                          "no space for what '%s' holds: the others lack %" PRIu64 " MiB", name,
                          viola_divide_up((uint64_t)lacking * BLOCK_BYTES, VIOLA_MIB));

    int err = member.is_leaving ? 0 : viola_retire_member(node, slot);
    space_find_members(pool);
    evacuate_start(pool);
    return err;
}

#define NAME(member, help)                                                                         \
    VIOLA_TEXT(struct arguments, member, help, .flags = VIOLA_REQUIRED | VIOLA_BORROWED)
#define CHANGES_CATALOG (VIOLA_WRITES | VIOLA_ON_VOLUME | VIOLA_CHANGES_VOLUMES)
#define ARGUMENTS(...) VIOLA_PARAMS(__VA_ARGS__), sizeof(struct arguments)
#define REPLICA_ARGUMENTS(...)                                                                     \
    VIOLA_PARAMS(VIOLA_TEXT(struct replica_arguments, volume, "as in tank/db",                     \
                            .flags = VIOLA_REQUIRED | VIOLA_BORROWED),                             \
                 __VA_ARGS__),                                                                     \
        sizeof(struct replica_arguments)
#define REPLICA_COLUMN(kind, member, help) VIOLA_##kind(struct replica_row, member, help)

const struct viola_verb pool_verbs[] = {
    VIOLA_CREATE_VERB(VIOLA_BOOL(struct viola_volume_arguments, reserve, "sets its space aside")),
    VIOLA_DELETE_VERB("removes a volume or a snapshot"),
    VIOLA_RESIZE_VERB,
    VIOLA_VOLUME_VERB(
        "reserve", "sets a volume's space aside, or stops that", run_reserve, 0,
        VIOLA_BOOL(struct viola_volume_arguments, reserve, "yes or no", .fallback = "yes")),
    {"snapshot", "freezes volumes, all at one instant", run_snapshot,
     ARGUMENTS(
         VIOLA_LIST(struct arguments, snapshots, "as in tank/db@monday", .flags = VIOLA_REQUIRED)),
     .flags = CHANGES_CATALOG},
    {"clone", "makes a volume that starts as a snapshot is", run_clone,
     ARGUMENTS(NAME(snapshot, "as in tank/db@monday"), NAME(name, "as in tank/test")),
     .flags = CHANGES_CATALOG},
    {"rollback", "puts a volume back to one of its snapshots", run_roll_back,
     ARGUMENTS(NAME(snapshot, "as in tank/db@monday")), .flags = CHANGES_CATALOG},
    {"diff", "prints the ranges in which two versions differ", run_diff,
     ARGUMENTS(NAME(snapshot, "as in tank/db@monday"),
               VIOLA_TEXT(struct arguments, name, "a relative; by default its volume",
                          .key = "other", .flags = VIOLA_BORROWED),
               VIOLA_SIZE(struct arguments, offset, "where to start")),
     VIOLA_PARAMS(VIOLA_SIZE(struct range, offset, "the first byte"),
                  VIOLA_SIZE(struct range, length, "the bytes")),
     VIOLA_ON_VOLUME},
    {"evacuate", "empties a child in the background", run_evacuate,
     ARGUMENTS(NAME(member, "the child"))},
    {"scrub", "checks the maps against the allocator in the background", run_scrub,
     .flags = VIOLA_HARMLESS},
    VIOLA_DEFRAGMENT_VERB,
    {"replicate", "sends a volume's changes to a replica on another daemon", run_replicate,
     REPLICA_ARGUMENTS(
         VIOLA_TEXT(struct replica_arguments, uri, "the replica's", .flags = VIOLA_REQUIRED),
         VIOLA_DURATION(struct replica_arguments, every, "repeats it, from 1s up",
                        .minimum = VIOLA_SECOND, .maximum = INT64_MAX),
         VIOLA_SIZE(struct replica_arguments, rate, "bytes a second, from 16K up",
                    .minimum = 16 * VIOLA_KIB)),
     VIOLA_PARAMS(REPLICA_COLUMN(TEXT, snapshot, "that the replica has now"),
                  REPLICA_COLUMN(SIZE, sent, "bytes")),
     VIOLA_WRITES | VIOLA_ON_VOLUME | VIOLA_TAKES_FORCE},
    {"unreplicate", "stops sending; --force also deletes the common snapshot", run_unreplicate,
     REPLICA_ARGUMENTS(VIOLA_TEXT(struct replica_arguments, uri, "by default all of them")),
     .flags = CHANGES_CATALOG | VIOLA_TAKES_FORCE},
    {"receive", "makes a volume a replica, and creates it if it is absent", run_receive,
     REPLICA_ARGUMENTS({0}), .flags = CHANGES_CATALOG},
    {"promote", "makes a replica a volume that receives nothing", run_promote,
     REPLICA_ARGUMENTS({0}), .flags = CHANGES_CATALOG},
    {"replicas", "lists where volumes are sent, and which are replicas", run_replicas,
     .columns = VIOLA_PARAMS(
         REPLICA_COLUMN(TEXT, volume, "its name"),
         REPLICA_COLUMN(TEXT, role, "source, replica or promoted"),
         REPLICA_COLUMN(TEXT, uri, "where it is sent"),
         REPLICA_COLUMN(TEXT, snapshot, "the last common one"),
         REPLICA_COLUMN(NUMBER, lag, "seconds"), REPLICA_COLUMN(NUMBER, every, "seconds, or zero"),
         REPLICA_COLUMN(SIZE, rate, "bytes a second, or zero"),
         VIOLA_TEXT(struct replica_row, error, "why the last transfer failed", .key = "trouble"))},
    {0},
};
