/* verbs.c: the pool's commands: their arguments, and what they refuse. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "pool.h"
#include "replica/route.h"
#include "replica/verbs.h"

struct order {
    const char *volume, *snapshot, *name, *member;
    struct viola_list snapshots;
    uint64_t size, offset;
    bool reserve;
};

enum kind {
    VOLUME = 1 << 0,
    SNAPSHOT = 1 << 1,
};

/* Gives "db@monday" for "tank/db@monday". */
static int parse_name(struct viola_node *node, const char *text, unsigned kinds, const char **name)
{
    *name = viola_volume_name(node, text);
    if (!*name) {
        viola_fail(node, EINVAL, "'%.80s' does not start with '%s/'", text, viola_name(node));
        return -EINVAL;
    }

    const char *at = strchr(*name, '@');
    int err = viola_check_name(node, *name, strcspn(*name, "@"));
    if (!err && at)
        err = viola_check_name(node, at + 1, strlen(at + 1));
    if (!err && at && !(kinds & SNAPSHOT))
        return viola_fail(node, EINVAL, "'%s' is a snapshot's name, and this needs a volume's",
                          text);
    if (!err && !at && !(kinds & VOLUME))
        return viola_fail(node, EINVAL, "'%s' is not a snapshot's name, as '%s@monday' is", text,
                          text);
    return err;
}

static int find_name(struct pool *pool, const char *name, struct version **version)
{
    *version = catalog_find(pool, name);
    if (*version)
        return 0;
    viola_fail(pool->node, ENOENT, "it has no %s '%s'", strchr(name, '@') ? "snapshot" : "volume",
               name);
    return -ENOENT;
}

static int find(struct pool *pool, const char *text, unsigned kinds, struct version **version)
{
    const char *name;
    int err = parse_name(pool->node, text, kinds, &name);

    return err ? err : find_name(pool, name, version);
}

static int parse_new_name(struct pool *pool, const char *text, unsigned kinds, const char **name)
{
    int err = parse_name(pool->node, text, kinds, name);

    if (!err && catalog_find(pool, *name))
        return viola_fail(pool->node, EEXIST, "the name '%s' is taken", *name);
    return err;
}

struct volume_name {
    char text[LONGEST_NAME + 1];
};

static struct volume_name volume_of(const char *snapshot)
{
    struct volume_name name;

    snprintf(name.text, sizeof(name.text), "%.*s", (int)strcspn(snapshot, "@"), snapshot);
    return name;
}

static int create(struct pool *pool, bool is_forced, const struct order *order)
{
    const char *name;
    int err = parse_new_name(pool, order->volume, VOLUME, &name);

    if (!err)
        err = viola_check_volume_size(pool->node, order->size);
    return err ? err : create_volume(pool, name, order->size, order->reserve);
}

static int delete_named(struct pool *pool, bool is_forced, const struct order *order)
{
    struct version *version;
    int err = find(pool, order->volume, VOLUME | SNAPSHOT, &version);

    if (!err && !is_forced && keys_name_volume(pool, version->saved.name))
        return viola_fail(pool->node, EBUSY,
                          "the config names volume '%s'; --force deletes it anyway",
                          version->saved.name);
    if (!err)
        err = replica_allow_delete(pool, version, is_forced);
    if (!err)
        err = delete_version(pool, version, is_forced ? VIOLA_BY_FORCE : VIOLA_IF_UNNAMED);
    if (err != -EBUSY || is_forced)
        return err;

    char reason[512];
    snprintf(reason, sizeof(reason), "%s", viola_reason(pool->node));
    return viola_fail(pool->node, EBUSY, "%s; --force deletes it anyway", reason);
}

static int resize(struct pool *pool, bool is_forced, const struct order *order)
{
    uint64_t size = viola_round_up(order->size, BLOCK_BYTES);
    struct version *volume;
    int err = find(pool, order->volume, VOLUME, &volume);

    if (err || (err = viola_check_volume_size(pool->node, order->size)))
        return err;
    if (size < volume->saved.size && !is_forced)
        return viola_fail(pool->node, EPERM,
                          "shrinking '%s' from %" PRIu64
                          " bytes loses its end, so it needs --force",
                          volume->saved.name, volume->saved.size);
    return resize_volume(pool, volume, size);
}

static int reserve(struct pool *pool, bool is_forced, const struct order *order)
{
    struct version *volume;
    int err = find(pool, order->volume, VOLUME, &volume);

    return err ? err : reserve_volume(pool, volume, order->reserve);
}

static int snapshot(struct pool *pool, bool is_forced, const struct order *order)
{
    struct snapshot_order orders[MOST_AT_ONCE];
    size_t count = order->snapshots.count;

    if (count > MOST_AT_ONCE)
        return viola_fail(pool->node, E2BIG, "one command takes at most %d snapshots",
                          MOST_AT_ONCE);
    for (size_t i = 0; i < count; i++) {
        int err = parse_new_name(pool, order->snapshots.items[i], SNAPSHOT, &orders[i].name);

        if (err || (err = find_name(pool, volume_of(orders[i].name).text, &orders[i].volume)))
            return err;
        for (size_t earlier = 0; earlier < i; earlier++)
            if (strcmp(orders[earlier].name, orders[i].name) == 0)
                return viola_fail(pool->node, EEXIST, "'%s' is given twice", orders[i].name);
    }
    return take_snapshots(pool, orders, count, 0);
}

static int clone(struct pool *pool, bool is_forced, const struct order *order)
{
    struct version *origin;
    const char *name;
    int err = find(pool, order->snapshot, SNAPSHOT, &origin);

    if (err || (err = parse_new_name(pool, order->name, VOLUME, &name)))
        return err;
    return clone_snapshot(pool, origin, NULL, name);
}

static int roll_back(struct pool *pool, bool is_forced, const struct order *order)
{
    struct version *origin;
    int err = find(pool, order->snapshot, SNAPSHOT, &origin);

    if (err)
        return err;

    struct volume_name name = volume_of(origin->saved.name);
    struct version *volume = catalog_find(pool, name.text);
    if (volume && volume->saved.family != origin->saved.family)
        return viola_fail(pool->node, EINVAL,
                          "'%s' is of an earlier volume of that name; clone it instead",
                          origin->saved.name);
    return clone_snapshot(pool, origin, volume, name.text);
}

static int change_catalog(struct viola_node *node, struct viola_job *job, const void *order,
                          int (*change)(struct pool *pool, bool is_forced,
                                        const struct order *order))
{
    struct pool *pool = viola_state(node);

    viola_lock_volumes(pool->node);
    int err = change(pool, viola_job_is_forced(job), order);
    if (!err)
        err = viola_sync(node);
    viola_unlock_volumes(pool->node);
    if (pool->snapshot_every.count)
        viola_jobs_wake(node);
    return err;
}

#define CATALOG_VERB(change)                                                                       \
    static int run_##change(struct viola_node *node, struct viola_job *job, const void *order)     \
    {                                                                                              \
        return change_catalog(node, job, order, change);                                           \
    }
CATALOG_VERB(create)
CATALOG_VERB(delete_named)
CATALOG_VERB(resize)
CATALOG_VERB(reserve)
CATALOG_VERB(snapshot)
CATALOG_VERB(clone)
CATALOG_VERB(roll_back)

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

static int run_diff(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    const struct order *order = arguments;
    struct pool *pool = viola_state(node);
    struct comparison comparison = {
        .first = order->offset / BLOCK_BYTES, .found = print_range, job, job};
    int err = find(pool, order->snapshot, VOLUME | SNAPSHOT, &comparison.a);

    if (err)
        return err;
    err = order->name ? find(pool, order->name, VOLUME | SNAPSHOT, &comparison.b)
                      : find_name(pool, volume_of(comparison.a->saved.name).text, &comparison.b);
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

static int run_evacuate(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    const char *name = ((const struct order *)arguments)->member;
    struct pool *pool = viola_state(node);
    struct viola_member_info member;
    int found = viola_find_member(node, name);
    uint32_t slot = (uint32_t)found;

    if (found < 0 || !viola_member_info(node, slot, &member))
        return -ENOENT;

    /* Its own room is in what is spare. */
    int64_t lacking = (int64_t)((viola_used(node, slot) + viola_room(node, slot)) / BLOCK_BYTES) -
                      space_spare(pool);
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
    VIOLA_TEXT(struct order, member, help, .flags = VIOLA_REQUIRED | VIOLA_BORROWED)
#define SIZE VIOLA_SIZE(struct order, size, "in bytes, rounded up to 4K", .flags = VIOLA_REQUIRED)
#define ARGUMENTS(...) VIOLA_PARAMS(__VA_ARGS__), sizeof(struct order)

const struct viola_verb pool_verbs[] = {
    {"create", "makes a thin volume", run_create,
     ARGUMENTS(NAME(volume, "as in tank/db"), SIZE,
               VIOLA_BOOL(struct order, reserve, "sets its space aside")),
     .flags = VIOLA_WRITES | VIOLA_ON_VOLUME},
    {"delete", "removes a volume or a snapshot", run_delete_named,
     ARGUMENTS(NAME(volume, "or a snapshot")),
     .flags = VIOLA_WRITES | VIOLA_ON_VOLUME | VIOLA_TAKES_FORCE},
    {"resize", "grows a volume, or with --force shrinks it", run_resize,
     ARGUMENTS(NAME(volume, "as in tank/db"), SIZE),
     .flags = VIOLA_WRITES | VIOLA_ON_VOLUME | VIOLA_TAKES_FORCE},
    {"reserve", "sets a volume's space aside, or stops that", run_reserve,
     ARGUMENTS(NAME(volume, "as in tank/db"),
               VIOLA_BOOL(struct order, reserve, "yes or no", .fallback = "yes")),
     .flags = VIOLA_WRITES | VIOLA_ON_VOLUME},
    {"snapshot", "freezes volumes, all at one instant", run_snapshot,
     ARGUMENTS(
         VIOLA_LIST(struct order, snapshots, "as in tank/db@monday", .flags = VIOLA_REQUIRED)),
     .flags = VIOLA_WRITES | VIOLA_ON_VOLUME},
    {"clone", "makes a volume that starts as a snapshot is", run_clone,
     ARGUMENTS(NAME(snapshot, "as in tank/db@monday"), NAME(name, "as in tank/test")),
     .flags = VIOLA_WRITES | VIOLA_ON_VOLUME},
    {"rollback", "puts a volume back to one of its snapshots", run_roll_back,
     ARGUMENTS(NAME(snapshot, "as in tank/db@monday")), .flags = VIOLA_WRITES | VIOLA_ON_VOLUME},
    {"diff", "prints the ranges in which two versions differ", run_diff,
     ARGUMENTS(NAME(snapshot, "as in tank/db@monday"),
               VIOLA_TEXT(struct order, name, "a relative; by default its volume", .key = "other",
                          .flags = VIOLA_BORROWED),
               VIOLA_SIZE(struct order, offset, "where to start")),
     VIOLA_PARAMS(VIOLA_SIZE(struct range, offset, "the first byte"),
                  VIOLA_SIZE(struct range, length, "the bytes")),
     VIOLA_ON_VOLUME},
    {"evacuate", "empties a child in the background", run_evacuate,
     ARGUMENTS(NAME(member, "the child"))},
    {"scrub", "checks the maps against the allocator in the background", run_scrub,
     .flags = VIOLA_HARMLESS},
    REPLICA_VERBS,
    {0},
};
