/* marks.c: the list of marks, and the verbs that change it. */
#include <stdio.h>

#include "track.h"

struct mark_arguments {
    const char *name;
};

int marks_load(struct viola_node *node)
{
    struct track *track = viola_state(node);
    int err = viola_get_object(node, "epoch", &track->epoch, sizeof(track->epoch));

    if (!err)
        err = viola_get_object(node, "lost", &track->lost, sizeof(track->lost));
    err = err == -ENOENT ? 0 : err;
    for (size_t i = 0; i < MOST_MARKS; i++)
        track->name_items[i] = track->marks[i].name;
    track->names.items = track->name_items;
    for (uint64_t key = 0; !err && track->names.count < MOST_MARKS; key++) {
        struct mark *mark = &track->marks[track->names.count];

        err = viola_seek(node, MARKS, &key, NULL, mark);
        mark->name[LONGEST_NAME] = '\0';
        track->names.count += !err;
    }
    return err == -ENOENT ? 0 : err;
}

int marks_lose_track(struct viola_node *node, const char *cause)
{
    struct track *track = viola_state(node);

    if (!track->names.count || track->lost == track->epoch)
        return 0;

    int err = viola_is_read_only(node)
                  ? 0
                  : viola_save_object(node, "lost", &track->epoch, sizeof(track->epoch),
                                      VIOLA_UNORDERED | VIOLA_DURABLE);
    if (err || track->lost == track->epoch)
        return err;
    track->lost = track->epoch;
    viola_log(node, "warning: %s, so everything counts as changed since its marks", cause);
    return 0;
}

struct mark *marks_find(struct track *track, const char *name)
{
    for (size_t i = 0; i < track->names.count; i++)
        if (strcmp(track->marks[i].name, name) == 0)
            return &track->marks[i];
    return NULL;
}

const char *marks_name(struct viola_node *node, size_t index)
{
    const struct track *track = viola_state(node);

    return index < track->names.count ? track->marks[index].name : NULL;
}

static int add_mark(struct viola_node *node, const char *name)
{
    struct track *track = viola_state(node);
    struct mark mark = {track->epoch + 1};
    struct viola_transaction transaction;

    if (viola_check_name(node, name, strlen(name)) < 0)
        return -EINVAL;
    if (marks_find(track, name))
        return viola_fail(node, EEXIST, "the name '%s' is taken", name);
    if (track->names.count == MOST_MARKS || !mark.epoch)
        return viola_fail(node, EMLINK, "it can have at most %d marks", MOST_MARKS);
    snprintf(mark.name, sizeof(mark.name), "%s", name);
    viola_begin(node, &transaction);
    viola_put(&transaction, MARKS, &(uint64_t){mark.epoch}, &mark);
    viola_put_object(&transaction, "epoch", &mark.epoch, sizeof(mark.epoch));

    int err = viola_commit(&transaction, 0);
    if (err)
        return err;
    track->epoch = mark.epoch;
    track->marks[track->names.count++] = mark;
    return 0;
}

static int remove_mark(struct viola_node *node, const char *name)
{
    struct track *track = viola_state(node);
    struct mark *mark = marks_find(track, name);
    struct viola_transaction transaction;

    if (!mark)
        return viola_fail(node, ENOENT, "it has no mark '%.80s'", name);
    viola_begin(node, &transaction);
    viola_delete(&transaction, MARKS, &(uint64_t){mark->epoch});

    /* Writes are not stamped once the last mark is gone, so a power cut must not bring it back. */
    int err = viola_commit(&transaction, VIOLA_UNORDERED);
    if (err || (err = viola_sync(node)))
        return err;
    track->names.count--;
    memmove(mark, mark + 1, (size_t)(track->marks + track->names.count - mark) * sizeof(*mark));
    return 0;
}

static int run_mark(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    struct viola_lock lock;

    viola_lock(node, &lock, 0, 2, VIOLA_EXCLUSIVE);
    int err = add_mark(node, ((const struct mark_arguments *)arguments)->name);
    viola_unlock(node, &lock);
    return err ? err : viola_sync(node);
}

/* Writes lock only byte 0, so this lock excludes other verbs and lets writes go on. */
static int run_unmark(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    struct viola_lock lock;

    viola_lock(node, &lock, 1, 1, VIOLA_EXCLUSIVE);
    int err = remove_mark(node, ((const struct mark_arguments *)arguments)->name);
    viola_unlock(node, &lock);
    return err;
}

static const struct viola_param name_argument[] = {
    VIOLA_TEXT(struct mark_arguments, name, "as in qemu:dirty-bitmap:NAME",
               .flags = VIOLA_REQUIRED | VIOLA_BORROWED),
    {0}};

const struct viola_verb track_verbs[] = {
    {"mark", "starts to track changes under a name", run_mark, name_argument,
     sizeof(struct mark_arguments), .flags = VIOLA_WRITES},
    {"unmark", "stops that", run_unmark, name_argument, sizeof(struct mark_arguments),
     .flags = VIOLA_WRITES},
    {0},
};
