/* view.c: opening and closing a view, and the handlers of its volumes. */
#include "view.h"

#include <stdlib.h>

#define SECTOR_BYTES 512

static void view_close(struct viola_node *node)
{
    struct view *view = viola_state(node);

    files_forget(view);
    worker_end(&view->finder);
    free(view->batches);
    for (size_t i = 0; i < view->left_out.count; i++)
        free(view->left_out_items[i]);
    recipes_close(view);
    viola_unmap_lasting(node, !view->is_leaving);
}

static int view_open(struct viola_node *node)
{
    struct view *view = viola_state(node);

    view->node = node;
    STAILQ_INIT(&view->files);
    STAILQ_INIT(&view->to_size);
    viola_set_size(node, 0);
    viola_set_advice(node, "clients get nothing from those files",
                     "fix the cause, then run: violactl refresh %s", viola_name(node));
    viola_set_medium(node, SECTOR_BYTES, viola_is_rotational(viola_child(node, 0)));

    int err = recipes_open(view);
    if (!err)
        err = base_open(view);
    if (!err)
        err = files_publish(view);
    if (err) {
        view_close(node);
        return err;
    }
    /* Size a single file now, so that a mistake shows without a client. A directory may be too
     * large. */
    if (!view->is_directory && !STAILQ_EMPTY(&view->files))
        sizing_request(STAILQ_FIRST(&view->files)->volume);
    return viola_chore_start(node, "finder", finder_stop_when_idle);
}

static int view_update(struct viola_node *node)
{
    ((struct view *)viola_state(node))->is_leaving = false;
    return 0;
}

static int view_leave(struct viola_node *node)
{
    ((struct view *)viola_state(node))->is_leaving = true;
    return 0;
}

static int view_refresh(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    viola_reopen(node);
    return 0;
}

static int file_read(struct viola_node *volume, const struct viola_request *request)
{
    struct file *file = viola_state(volume);

    return (file->recipe->stage_count ? reader_read : base_read)(file, request->data,
                                                                 request->length, request->offset);
}

static int file_extents(struct viola_node *volume, const struct viola_request *request)
{
    struct file *file = viola_state(volume);

    if (!file->recipe->stage_count)
        return base_describe(file, request);
    viola_extent_add(request, request->length, 0);
    return 0;
}

static const struct viola_layer file_layer = {.state_size = sizeof(struct file),
                                              .read = file_read,
                                              .extents = file_extents,
                                              .wanted = sizing_request};

_Static_assert(offsetof(struct view, keys) == 0, "the engine fills the keys in");

VIOLA_LAYER(.name = "view", .summary = "files of an ext2, ext3 or ext4, seen through applets",
            .children = {1, 1}, .flags = VIOLA_SHARES_STATE | VIOLA_REFUSES_STALE,
            .state_size = sizeof(struct view), .params = VIEW_KEYS,
            .status = VIOLA_PARAMS(
                VIOLA_NUMBER(struct view, file_count, "files that it publishes", .key = "files"),
                VIOLA_NUMBER(struct view, skipped, "entries that it does not"),
                VIOLA_LIST(struct view, left_out, "the first of those, and why"),
                VIOLA_NUMBER(struct view, runs, "pipelines that are alive"),
                VIOLA_SIZE(struct view, generated, "bytes that its pipelines have delivered")),
            .verbs = VIOLA_VERBS({"refresh",
                                  "reads the files, applets and keys again, and "
                                  "forgets failures",
                                  view_refresh}),
            .check = recipes_check, .open = view_open, .update = view_update, .leave = view_leave,
            .close = view_close, .volume = &file_layer);
