/* verbs.c: the log's commands: their arguments, and what they refuse. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "disks/disks.h"
#include "log.h"

struct order {
    const char *volume, *member;
    uint64_t size, quota;
};

/* A verb on one volume, which may be absent. */
struct task {
    struct log *log;
    const struct order *order;
    const char *name;
    struct disk *disk;
    bool is_forced;
};

static int create(const struct task *task)
{
    int err = viola_check_volume_size(task->log->node, task->order->size);

    if (task->disk)
        return viola_fail(task->log->node, EEXIST, "the name '%s' is taken", task->name);
    return err ? err : disk_create(task->log, task->name, task->order->size, task->order->quota);
}

static int delete_named(const struct task *task)
{
    struct viola_node *node = task->log->node;
    char reason[512];

    if (task->is_forced)
        return disk_delete(task->log, task->disk, VIOLA_BY_FORCE);

    int err = viola_lists_volume(&task->log->volume, task->name)
                  ? viola_fail(node, EBUSY, "the config names volume '%s'", task->name)
                  : disk_delete(task->log, task->disk, VIOLA_IF_UNNAMED);
    if (err != -EBUSY)
        return err;
    snprintf(reason, sizeof(reason), "%s", viola_reason(node));
    return viola_fail(node, EBUSY, "%s; --force deletes it anyway", reason);
}

static int resize(const struct task *task)
{
    uint64_t size = viola_round_up(task->order->size, BLOCK_BYTES), old = task->disk->listing.size;
    int err = viola_check_volume_size(task->log->node, task->order->size);

    if (!err && size < old && !task->is_forced)
        return viola_fail(task->log->node, EPERM,
                          "shrinking '%s' from %" PRIu64
                          " bytes loses its end, so it needs --force",
                          task->name, old);
    return err ? err : disk_resize(task->log, task->disk, size);
}

static int set_quota(const struct task *task)
{
    return disk_set_quota(task->log, task->disk, task->order->size);
}

static int change_catalog(struct viola_node *node, struct viola_job *job, const struct order *order,
                          int (*change)(const struct task *task))
{
    struct task task = {viola_state(node), order, viola_volume_name(node, order->volume),
                        .is_forced = viola_job_is_forced(job)};
    struct disks *disks = task.log->disks;

    if (!task.name)
        return viola_fail(node, EINVAL, "'%.80s' does not start with '%s/'", order->volume,
                          viola_name(node));

    int err = viola_check_name(node, task.name, strlen(task.name));
    if (err)
        return err;
    viola_lock_volumes(node);
    task.disk = catalog_find(disks, task.name);
    err = task.disk || change == create
              ? change(&task)
              : viola_fail(node, ENOENT, "it has no volume '%s'", task.name);
    if (!err)
        err = viola_sync(node);
    viola_unlock_volumes(node);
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
CATALOG_VERB(set_quota)

static int run_scrub(struct viola_node *node, struct viola_job *job, const void *unused)
{
    return viola_job_start(node, "scrub", scrub_run);
}

static int run_evacuate(struct viola_node *node, struct viola_job *job, const void *order)
{
    return evacuate_member(viola_state(node), ((const struct order *)order)->member);
}

static int run_fail(struct viola_node *node, struct viola_job *job, const void *order)
{
    int slot = viola_find_member(node, ((const struct order *)order)->member);

    return slot < 0 ? slot : viola_fail_member(node, (size_t)slot);
}

#define VOLUME                                                                                     \
    VIOLA_TEXT(struct order, volume, "as in journal/db", .flags = VIOLA_REQUIRED | VIOLA_BORROWED)
#define MEMBER VIOLA_TEXT(struct order, member, "the child", .flags = VIOLA_REQUIRED)
#define SIZE(help) VIOLA_SIZE(struct order, size, help, .flags = VIOLA_REQUIRED)
#define ARGUMENTS(...) VIOLA_PARAMS(__VA_ARGS__), sizeof(struct order)

const struct viola_verb log_verbs[] = {
    {"create", "makes a thin logical disk", run_create,
     ARGUMENTS(VOLUME, SIZE("in bytes, rounded up to 4K"),
               VIOLA_SIZE(struct order, quota, "the most that it may store")),
     .flags = VIOLA_WRITES | VIOLA_ON_VOLUME},
    {"delete", "removes a logical disk", run_delete_named, ARGUMENTS(VOLUME),
     .flags = VIOLA_WRITES | VIOLA_ON_VOLUME | VIOLA_TAKES_FORCE},
    {"resize", "grows a logical disk, or with --force shrinks it", run_resize,
     ARGUMENTS(VOLUME, SIZE("in bytes, rounded up to 4K")),
     .flags = VIOLA_WRITES | VIOLA_ON_VOLUME | VIOLA_TAKES_FORCE},
    {"quota", "limits what a logical disk may store", run_set_quota,
     ARGUMENTS(VOLUME, SIZE("in bytes, or 0 for no limit")),
     .flags = VIOLA_WRITES | VIOLA_ON_VOLUME},
    {"scrub", "checks and repairs every stripe in the background", run_scrub,
     .flags = VIOLA_WRITES | VIOLA_HARMLESS},
    {"evacuate", "empties a child in the background", run_evacuate, ARGUMENTS(MEMBER),
     .flags = VIOLA_WRITES},
    {"fail", "drops a member until it is accepted again", run_fail, ARGUMENTS(MEMBER)},
    {0},
};
