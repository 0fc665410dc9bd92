/*
 * multipath.c: several paths to one disk.
 *
 * Invariants:
 *  - A path is used only after it has been shown to lead to the same disk, also when it returns.
 *  - A write through a remote path is durable before it is acknowledged. Otherwise a path that
 *    comes back would repeat its unflushed writes over newer writes from other paths.
 *  - Nothing is written while a write that another path has given up on may still land.
 */
#include <stdio.h>
#include <string.h>

#include <viola/layer.h>

#define MOST_PATHS 16
#define SAMPLE_BYTES (16 * VIOLA_KIB)
#define SAMPLE_PLACES 8
#define STRAY_TIMEOUT (10 * VIOLA_SECOND)

enum policy {
    FAIL_OVER,
    ROUND_ROBIN,
    LEAST_QUEUE,
};

struct path {
    bool is_up;
    uint64_t in_flight;
    uint64_t retry_at; /* a path that fails only writes would pass its check at once */
    char problem[80];
};

struct multipath {
    unsigned policy;
    uint64_t check_every;
    bool same_disk;

    uint64_t paths_up, failures;

    struct path paths[MOST_PATHS];
    size_t turn;
    uint64_t size, name;
};

static const char other_disk[] = "leads to another disk", nameless[] = "does not name its disk";

static void report(struct viola_node *node)
{
    struct multipath *multipath = viola_state(node);
    char text[MOST_PATHS * 160] = "";
    size_t length = 0;

    multipath->paths_up = 0;
    for (size_t i = 0; i < viola_child_count(node); i++) {
        multipath->paths_up += multipath->paths[i].is_up;
        if (!multipath->paths[i].is_up)
            length += (size_t)snprintf(text + length, sizeof(text) - length, "%s'%s' %s",
                                       length ? "; " : "", viola_child_name(viola_child(node, i)),
                                       multipath->paths[i].problem);
    }
    if (length) {
        viola_set_degraded(node, "%s", text);
        viola_set_advice(
            node, "it has fewer paths to its disk",
            "fix the path, which is tried again by itself; then look: violactl status %s",
            viola_name(node));
    } else
        viola_set_healthy(node);
}

/* A NULL problem means that the path is up. */
static void set_problem(struct viola_node *node, size_t index, const char *problem)
{
    struct path *path = &((struct multipath *)viola_state(node))->paths[index];

    path->is_up = !problem;
    snprintf(path->problem, sizeof(path->problem), "%s", problem ? problem : "");
    viola_rely_on(node, viola_child(node, index), path->is_up);
}

/* Returns the next path to use, or MOST_PATHS if every path that is up has been tried. */
static size_t choose(struct viola_node *node, uint32_t tried)
{
    struct multipath *multipath = viola_state(node);
    size_t count = viola_child_count(node), best = MOST_PATHS;
    size_t start = multipath->policy == FAIL_OVER ? 0 : multipath->turn;

    for (size_t i = start; i < start + count; i++) {
        const struct path *path = &multipath->paths[i % count];

        if (path->is_up && !(tried & 1U << i % count) &&
            (best == MOST_PATHS || (multipath->policy == LEAST_QUEUE &&
                                    path->in_flight < multipath->paths[best].in_flight)))
            best = i % count;
    }
    multipath->turn = best + 1;
    return best;
}

static bool may_be_path_fault(const struct viola_request *request, int err)
{
    return err && err != -ENOSPC && err != VIOLA_CORRUPT &&
           !(err == -EOPNOTSUPP && (request->flags & VIOLA_FAST_ZERO));
}

static bool is_change(const struct viola_request *request)
{
    return request->op == VIOLA_WRITE || request->op == VIOLA_ZERO || request->op == VIOLA_TRIM;
}

/* A stray write is unanswered but may still land. Most end soon: the server answers after all, or
 * is told through another path to drop them. */
static bool await_stray_writes(struct viola_node *node)
{
    uint64_t deadline = viola_has_stray_writes(node) ? viola_now() + STRAY_TIMEOUT : 0;

    while (deadline && viola_has_stray_writes(node))
        if (!viola_wait(viola_stray_writes_changed(), deadline))
            return false;
    return true;
}

static int send_through(struct viola_node *node, size_t index, const struct viola_request *request)
{
    struct path *path = &((struct multipath *)viola_state(node))->paths[index];
    struct viola_child *child = viola_child(node, index);
    struct viola_request sent = *request;

    if (viola_is_remote(child) && is_change(request))
        sent.flags |= VIOLA_FUA;
    path->in_flight++;
    int err = viola_submit(child, &sent);
    path->in_flight--;
    return err;
}

static void drop(struct viola_node *node, uint32_t paths)
{
    struct multipath *multipath = viola_state(node);

    for (size_t i = 0; paths && i < viola_child_count(node); i++) {
        if (!(paths & 1U << i) || !multipath->paths[i].is_up)
            continue;
        set_problem(node, i, "has failed");
        multipath->paths[i].retry_at = viola_now() + multipath->check_every;
        multipath->failures++;
        report(node);
        viola_jobs_wake(node);
    }
}

/* A path is dropped only when another succeeds, since an error on all paths is the disk's. */
static int multipath_transfer(struct viola_node *node, const struct viola_request *request)
{
    uint32_t tried = 0;
    int err = VIOLA_GONE;

    for (size_t index;
         may_be_path_fault(request, err) && (index = choose(node, tried)) != MOST_PATHS;) {
        if (is_change(request) && !await_stray_writes(node))
            return VIOLA_GONE;
        err = send_through(node, index, request);
        if (!may_be_path_fault(request, err) &&
            ((struct multipath *)viola_state(node))->paths[index].is_up)
            drop(node, tried);
        tried |= 1U << index;
        /* A retry would add again the extents that the failed path has already added. */
        if (request->op == VIOLA_EXTENTS)
            break;
    }
    return err;
}

static const char *compare_samples(struct viola_node *node, size_t index, size_t known)
{
    const struct multipath *multipath = viola_state(node);
    char *ours = viola_buffer_get(node, 2 * SAMPLE_BYTES), *theirs = ours + SAMPLE_BYTES;
    uint64_t length = viola_min(SAMPLE_BYTES, multipath->size);
    const char *problem = NULL;

    for (uint64_t place = 0; !problem && place < SAMPLE_PLACES; place++) {
        uint64_t offset =
            viola_round_down((multipath->size - length) / (SAMPLE_PLACES - 1) * place, 4096);
        struct viola_lock lock;

        viola_lock(node, &lock, offset, length, VIOLA_EXCLUSIVE);
        if (viola_read(viola_child(node, index), theirs, length, offset) < 0)
            problem = "has failed";
        else if (known != MOST_PATHS &&
                 viola_read(viola_child(node, known), ours, length, offset) == 0 &&
                 memcmp(ours, theirs, length) != 0)
            problem = other_disk;
        viola_unlock(node, &lock);
    }
    viola_buffer_put(ours);
    return problem;
}

/* What keeps the path from being used, or NULL. */
static const char *examine(struct viola_node *node, size_t index)
{
    const struct multipath *multipath = viola_state(node);
    const struct viola_child *child = viola_child(node, index);
    uint64_t name = viola_size(child) ? viola_child_identity(child) : 0;

    if (!viola_size(child))
        return "is not open";
    if (viola_size(child) < multipath->size || (!name && viola_size(child) != multipath->size) ||
        (name && multipath->name && name != multipath->name))
        return other_disk;
    if (!(name && multipath->name) && !multipath->same_disk)
        return nameless;
    return compare_samples(node, index, choose(node, 0));
}

static int watch_paths(struct viola_node *node, struct viola_job *job)
{
    struct multipath *multipath = viola_state(node);

    while (viola_job_sleep(job, multipath->paths_up < viola_child_count(node)
                                    ? multipath->check_every
                                    : VIOLA_FOREVER)) {
        for (size_t i = 0; i < viola_child_count(node); i++) {
            if (multipath->paths[i].is_up || multipath->paths[i].in_flight ||
                viola_now() < multipath->paths[i].retry_at)
                continue;
            set_problem(node, i, examine(node, i));
            if (multipath->paths[i].is_up)
                viola_log(node, "'%s' is back", viola_child_name(viola_child(node, i)));
        }
        report(node);
    }
    return 0;
}

static int multipath_io(struct viola_node *node, const struct viola_request *request)
{
    struct viola_lock lock;

    viola_lock(node, &lock, request->offset, request->length, VIOLA_SHARED);
    int err = multipath_transfer(node, request);
    viola_unlock(node, &lock);
    return err;
}

static int multipath_open(struct viola_node *node)
{
    struct multipath *multipath = viola_state(node);
    int err = viola_reserve(node, 2 * SAMPLE_BYTES);

    for (size_t i = 0; !err && i < viola_child_count(node); i++) {
        struct viola_child *child = viola_child(node, i);

        if (choose(node, 0) == MOST_PATHS && viola_size(child)) {
            multipath->size = viola_size(child);
            multipath->name = viola_child_identity(child);
        }

        const char *problem = examine(node, i);
        set_problem(node, i, problem);
        if (problem == other_disk)
            err = viola_fail(node, ESTALE, "'%s' and '%s' lead to different disks",
                             viola_child_name(viola_child(node, choose(node, 0))),
                             viola_child_name(child));
        if (problem == nameless)
            err = viola_fail(node, ESTALE,
                             "'%s' does not name its disk; set 'same-disk = yes' if you are sure "
                             "that all paths lead to one",
                             viola_child_name(child));
    }
    if (!err && choose(node, 0) == MOST_PATHS)
        err = viola_fail(node, ENODEV, "no path leads to its disk: '%s' %s",
                         viola_child_name(viola_child(node, 0)), multipath->paths[0].problem);
    if (err)
        return err;
    viola_set_size(node, multipath->size);
    viola_set_identity(node, multipath->name);
    report(node);
    return viola_chore_start(node, "watch", watch_paths);
}

/* The node grows once every path in use has grown. */
static int multipath_update(struct viola_node *node)
{
    struct multipath *multipath = viola_state(node);
    uint64_t size = UINT64_MAX;

    for (size_t i = 0; i < viola_child_count(node); i++)
        if (multipath->paths[i].is_up)
            size = viola_min(size, viola_size(viola_child(node, i)));
    multipath->size = viola_max(multipath->size, size);
    viola_set_size(node, multipath->size);
    viola_jobs_wake(node);
    return 0;
}

VIOLA_LAYER(.name = "multipath", .summary = "several paths to one disk",
            .flags = VIOLA_PATHS | VIOLA_HANDLES_FUA, .children = {1, MOST_PATHS},
            .state_size = sizeof(struct multipath),
            .params = VIOLA_PARAMS(
                VIOLA_CHOICE(struct multipath, policy, "which path a request takes",
                             .choices = "fail-over|round-robin|least-queue",
                             .fallback = "fail-over", .flags = VIOLA_LIVE),
                VIOLA_DURATION(struct multipath, check_every, "between tries of a failed path",
                               .fallback = "2s", .minimum = 10 * VIOLA_MILLISECOND,
                               .flags = VIOLA_LIVE),
                VIOLA_BOOL(struct multipath, same_disk, "trusts paths that do not name their disk",
                           .flags = VIOLA_KEEPS_DATA)),
            .status = VIOLA_PARAMS(VIOLA_NUMBER(struct multipath, paths_up, "that are in use"),
                                   VIOLA_NUMBER(struct multipath, failures, "of paths")),
            .open = multipath_open, .update = multipath_update, .io = multipath_io);
