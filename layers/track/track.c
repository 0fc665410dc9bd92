/*
 * track.c: which ranges have been written since each mark.
 *
 * Each mark starts an epoch, and each granule is stamped with the epoch of its last write. So a
 * write costs the same with any number of marks, and removing one changes no stamp.
 *
 * Invariants:
 *  - A granule is stamped before it is written, under an intent that outlasts a power cut.
 *  - No write is in flight when an epoch starts. Earlier writes are durable before the epoch is.
 */
#include "track.h"

#define ROW_STAMPS UINT64_C(64)
#define ROWS_PER_COMMIT 8
#define ROWS_PER_STEP 1024

/* The store widens intents for speed. Scaling the offsets by this keeps them within 16 MiB of
 * data. */
#define INTENT_SCALE 16

static int track_check(struct viola_node *node)
{
    const struct track *track = viola_state(node);

    if (track->granularity & (track->granularity - 1))
        return viola_fail(node, EINVAL, "granularity must be a power of two");
    return 0;
}

static void track_schema(struct viola_node *node, struct viola_schema *schema)
{
    const struct track *track = viola_state(node);

    schema->tables[STAMPS] =
        (struct viola_table){1, ROW_STAMPS * sizeof(uint32_t), ROW_STAMPS * track->granularity};
    schema->tables[MARKS] = (struct viola_table){1, sizeof(struct mark)};
}

/* 1 if any granule from `first` to `end` of a row has an older stamp. */
static int is_behind(struct viola_node *node, uint64_t row, uint64_t first, uint64_t end)
{
    const struct track *track = viola_state(node);
    uint32_t stamps[ROW_STAMPS];
    int err = viola_get(node, STAMPS, &row, stamps);

    if (err && err != -ENOENT)
        return err;
    while (first < end && stamps[first] == track->epoch)
        first++;
    return first < end;
}

static __attribute__((noinline)) int commit_stamps(struct viola_node *node, uint64_t first,
                                                   uint64_t end)
{
    const struct track *track = viola_state(node);
    struct viola_transaction transaction;
    uint32_t stamps[ROW_STAMPS];

    for (size_t i = 0; i < ROW_STAMPS; i++)
        stamps[i] = track->epoch;
    viola_begin(node, &transaction);
    for (uint64_t count; first < end; first += count) {
        uint64_t row = first / ROW_STAMPS, index = first % ROW_STAMPS;

        count = viola_min(end - first, ROW_STAMPS - index);
        viola_patch(&transaction, STAMPS, &row, index * sizeof(*stamps), stamps,
                    count * sizeof(*stamps));
    }
    return viola_commit(&transaction, VIOLA_UNORDERED);
}

/* An intent is dropped only by a later commit, so it need not be held for the write itself. */
static int commit_under_intent(struct viola_node *node, uint64_t first, uint64_t end)
{
    uint64_t unit = ((const struct track *)viola_state(node))->granularity * INTENT_SCALE;
    struct viola_intent intent;
    int err = viola_intent_begin(node, &intent, first * unit, (end - first) * unit);

    if (err)
        return err;
    err = commit_stamps(node, first, end);
    viola_intent_end(node, &intent);
    return err;
}

static int stamp(struct viola_node *node, uint64_t offset, uint64_t length,
                 int (*commit)(struct viola_node *node, uint64_t first, uint64_t end))
{
    const struct track *track = viola_state(node);
    uint64_t end = viola_divide_up(offset + length, track->granularity);

    for (uint64_t first = offset / track->granularity, steps = 1; first < end; steps++) {
        uint64_t row = first / ROW_STAMPS, base = row * ROW_STAMPS;
        int err = is_behind(node, row, first - base, viola_min(end - base, ROW_STAMPS));
        uint64_t stop = viola_min(end, base + (err > 0 ? ROWS_PER_COMMIT : 1) * ROW_STAMPS);

        if (err > 0)
            err = commit(node, first, stop);
        if (err)
            return err == VIOLA_CORRUPT ? marks_lose_track(node, "its records are damaged") : err;
        first = stop;
        if (steps % ROWS_PER_STEP == 0)
            viola_sleep(0);
    }
    return 0;
}

static int settle_doubt(struct viola_node *node)
{
    const struct track *track = viola_state(node);
    uint64_t size = viola_size(viola_member(node, 0)), offset, length;
    int err = 0;

    while (!err && viola_doubt(node, &offset, &length)) {
        uint64_t start = viola_min(offset / INTENT_SCALE, size);
        uint64_t end = viola_min(viola_divide_up(offset + length, INTENT_SCALE), size);

        if (track->names.count && start < end)
            err = stamp(node, start, end - start, commit_stamps);
        if (!err)
            err = viola_resolve_doubt(node, offset + length);
    }
    return err;
}

/* Any program may write a child without a label, so that child must be proved unchanged. A child
 * with a label holds the stamps beside its data, so a read-only snapshot of it is consistent. */
static bool may_have_missed_writes(struct viola_node *node)
{
    enum viola_change child = viola_check_child(node, 0), store = viola_check_store(node);

    if (viola_is_accepted(node))
        return true;
    if (viola_given(node, "metadata"))
        return child != VIOLA_UNCHANGED || store != VIOLA_UNCHANGED ||
               viola_get_lien(node, viola_child(node, 0)) != VIOLA_WATCHED;
    return !viola_is_read_only(node) && (child == VIOLA_REPLACED || child == VIOLA_ROLLED_BACK ||
                                         child == VIOLA_CHANGED || store == VIOLA_CHANGED);
}

/* Renews the lien, since a `move` beneath may have put the data on another node. */
static int track_update(struct viola_node *node)
{
    viola_set_size(node, viola_size(viola_member(node, 0)));
    if (!viola_given(node, "metadata") || viola_is_read_only(node))
        return 0;
    return viola_set_lien(node, viola_child(node, 0), VIOLA_WATCHED, "");
}

/* The label shifts the data, so the node's ends are not the blank ends of the child. Zeroing them
 * makes the node blank too. */
static int track_format(struct viola_node *node)
{
    struct viola_child *child = viola_child(node, 0);
    uint64_t size = viola_size(child), length = viola_min(size, VIOLA_MIB);

    if (viola_given(node, "metadata"))
        return 0;

    int err = viola_submit(child, &(struct viola_request){VIOLA_ZERO, 0, 0, length});
    return err ? err
               : viola_submit(child, &(struct viola_request){VIOLA_ZERO, 0, size - length, length});
}

static int track_open(struct viola_node *node)
{
    int err = marks_load(node);

    if (viola_size(viola_member(node, 0)) > UINT64_MAX / INTENT_SCALE / 2)
        return viola_fail(node, EFBIG, "it cannot track a child of more than 512 PiB");
    if (!err && may_have_missed_writes(node))
        err = marks_lose_track(node, "its child may have been changed without it");
    if (!err && !viola_is_read_only(node))
        err = settle_doubt(node);
    if (err)
        return viola_fail(node, -err, "cannot load its marks: %s", strerror(-err));
    viola_watch(node);
    return track_update(node);
}

static int track_io(struct viola_node *node, const struct viola_request *request)
{
    const struct track *track = viola_state(node);
    struct viola_lock lock;

    if (request->op == VIOLA_FLUSH)
        return 0;
    if (request->op != VIOLA_WRITE && request->op != VIOLA_ZERO && request->op != VIOLA_TRIM)
        return viola_submit(viola_member(node, 0), request);
    viola_lock(node, &lock, 0, 1, VIOLA_SHARED);
    int err =
        track->names.count ? stamp(node, request->offset, request->length, commit_under_intent) : 0;
    if (!err)
        err = viola_submit(viola_member(node, 0), request);
    viola_unlock(node, &lock);
    return err;
}

/* Describes the rows without stamps from `offset` on, and the next row with stamps. Returns 1 if
 * the request wants more. */
static int describe_row(struct viola_node *node, const struct viola_request *request,
                        uint32_t since, uint64_t *offset)
{
    uint64_t granule = ((const struct track *)viola_state(node))->granularity;
    uint64_t row = *offset / granule / ROW_STAMPS, end = request->offset + request->length;
    uint32_t stamps[ROW_STAMPS];
    int err = viola_seek(node, STAMPS, &row, &(uint64_t){(end - 1) / granule / ROW_STAMPS}, stamps);

    if (err && err != -ENOENT)
        return err;

    uint64_t start = err ? end : viola_min(viola_max(*offset, row * ROW_STAMPS * granule), end);
    if (!viola_extent_add(request, start - *offset, 0) || start == end)
        return 0;
    for (*offset = start; *offset < end && *offset / granule / ROW_STAMPS == row;) {
        uint64_t length = granule - *offset % granule;

        if (!viola_extent_add(request, length,
                              stamps[*offset / granule % ROW_STAMPS] >= since ? VIOLA_EXTENT_CHANGED
                                                                              : 0))
            return 0;
        *offset += length;
    }
    return *offset < end;
}

static int track_changes(struct viola_node *node, const struct viola_request *request,
                         const char *name)
{
    struct track *track = viola_state(node);
    const struct mark *mark = marks_find(track, name);
    uint64_t offset = request->offset;
    int result = 1;

    if (!mark)
        return -ENOENT;
    /* Only a read-only node still has ranges in doubt. */
    if (mark->epoch <= track->lost ||
        viola_is_in_doubt(node, offset * INTENT_SCALE, request->length * INTENT_SCALE)) {
        viola_extent_add(request, request->length, VIOLA_EXTENT_CHANGED);
        return 0;
    }
    for (uint32_t since = mark->epoch; result > 0;)
        result = describe_row(node, request, since, &offset);
    return result;
}

VIOLA_LAYER(.name = "track", .summary = "tells which ranges have been written since a mark",
            .children = {1, 1}, .flags = VIOLA_TRANSPARENT, .state_size = sizeof(struct track),
            .params = VIOLA_PARAMS(VIOLA_SIZE(struct track, granularity,
                                              "the least that counts as changed", .fallback = "64K",
                                              .minimum = 4096, .maximum = 64 * VIOLA_MIB)),
            .status = VIOLA_PARAMS(VIOLA_SIZE(struct track, granularity,
                                              "the least that counts as changed"),
                                   VIOLA_LIST(struct track, names, "oldest first", .key = "marks")),
            .verbs = track_verbs, .check = track_check, .schema = track_schema,
            .format = track_format, .open = track_open, .update = track_update, .io = track_io,
            .mark = marks_name, .changes = track_changes);
