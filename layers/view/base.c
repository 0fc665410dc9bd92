/*
 * base.c: reading a file as it is stored, by extents that the finder gives a batch at a time.
 *
 * Extents are right only while nobody writes the file system. The engine refuses a writer in the
 * config, but another program or host may mount an image or a remote disk. A mount or a thaw writes
 * the superblock before any other block, so data is good if the superblock is unchanged after the
 * data has been read.
 */
#include <stdlib.h>

#include "view.h"

#define BATCHES 8
#define MOST_PIECES 32
#define SUPERBLOCK_START 1024
#define SUPERBLOCK_END 2048
#define HEAD_BYTES 4096

struct batch {
    const struct file *file; /* NULL if it is unused */
    uint64_t start, end, used_at;
    size_t count; /* of extents, or of bytes that lie in the inode */
    bool is_inline;
    struct extent extents[MOST_EXTENTS];
};

struct pieces {
    struct viola_child *child;
    size_t count;
    struct viola_request reads[MOST_PIECES];
};

static int hash_superblock(struct view *view, uint64_t *hash)
{
    struct viola_child *child = viola_child(view->node, 0);
    char *head = viola_buffer_get(view->node, HEAD_BYTES);

    memset(head, 0, SUPERBLOCK_END);

    int err = viola_read(child, head, viola_min(viola_size(child), HEAD_BYTES), 0);
    *hash = viola_hash(0, head + SUPERBLOCK_START, SUPERBLOCK_END - SUPERBLOCK_START);
    viola_buffer_put(head);
    return err;
}

int base_open(struct view *view)
{
    int err = viola_reserve(view->node, LINE_BYTES);

    if (!err && (err = hash_superblock(view, &view->superblock_hash)))
        return viola_fail(view->node, EIO, "cannot read '%s': %s",
                          viola_child_name(viola_child(view->node, 0)), strerror(-err));
    return err;
}

/* One read of the superblock validates all data reads that ended before it began. */
static int check_unchanged(struct file *file)
{
    struct view *view = file->view;
    uint64_t needed = view->checks_begun + 1, hash = view->superblock_hash;
    struct viola_lock lock;
    int err = 0;

    /* A snapshot or another volume can be written only through this daemon. */
    if (strchr(viola_child_name(viola_child(view->node, 0)), '/'))
        return 0;
    viola_lock(view->node, &lock, 1, 1, VIOLA_EXCLUSIVE);
    if (view->last_good_check < needed) {
        view->checks_begun++;
        err = hash_superblock(view, &hash);
        if (!err && hash == view->superblock_hash)
            view->last_good_check = view->checks_begun;
    }
    viola_unlock(view->node, &lock);
    if (err || hash == view->superblock_hash)
        return err;
    file_fail(file,
              "the file system has been mounted or written since the view listed it; unmount it, "
              "or put the view on a snapshot",
              true);
    return -EIO;
}

static struct batch *find_batch(const struct file *file, uint64_t offset)
{
    struct batch *batches = file->view->batches;

    for (struct batch *batch = batches; batches && batch < batches + BATCHES; batch++)
        if (batch->file == file && offset >= batch->start && offset < batch->end)
            return batch;
    return NULL;
}

static int check_batch(struct batch *batch, const struct file *file, uint64_t offset,
                       struct reason *reason)
{
    const struct viola_child *child = viola_child(file->view->node, 0);
    bool is_sound = true;

    batch->end = batch->start = batch->extents[0].offset;
    for (const struct extent *each = batch->extents; each < batch->extents + batch->count; each++) {
        is_sound &= each->offset == batch->end && each->offset < PAST_THE_END &&
                    each->length < PAST_THE_END && each->place < PAST_THE_END;
        batch->end += each->length;
        if (is_sound && each->place && each->place + each->length > viola_size(child))
            return explain(reason, -EPIPE, "the file system is larger than '%s', and is cut short",
                           viola_child_name(child));
    }
    return is_sound && offset >= batch->start && offset < batch->end
               ? 0
               : explain(reason, -EPIPE, "the file's block map is damaged");
}

static int load_batch(struct file *file, uint64_t offset, struct reason *reason)
{
    struct view *view = file->view;
    struct message answer = {0};

    if (!view->batches && !(view->batches = calloc(BATCHES, sizeof(*view->batches))))
        return explain(reason, -ENOMEM, "the daemon is out of memory");

    struct batch *batch = view->batches;
    for (struct batch *other = batch; other < view->batches + BATCHES; other++)
        batch = other->used_at < batch->used_at ? other : batch;
    *batch = (struct batch){.end = UINT64_MAX, .used_at = viola_now()};

    ssize_t length = finder_map(view, &file->facts, offset, &answer, batch->extents,
                                sizeof(batch->extents), reason);
    if (length < 0)
        return (int)length;
    batch->is_inline = answer.type == MESSAGE_INLINE;
    batch->count = (size_t)length / (batch->is_inline ? 1 : sizeof(struct extent));

    int err = batch->is_inline ? 0 : check_batch(batch, file, offset, reason);
    batch->file = err ? NULL : file;
    return err;
}

/* The batch is valid until the caller waits. */
static int get_batch(struct file *file, uint64_t offset, struct batch **batch)
{
    while (!(*batch = find_batch(file, offset))) {
        struct viola_lock lock;
        struct reason reason;
        int err = 0;

        viola_lock(file->view->node, &lock, 0, 1, VIOLA_EXCLUSIVE);
        if (file->failed_until == VIOLA_FOREVER)
            err = -EIO;
        else if (!find_batch(file, offset))
            err = load_batch(file, offset, &reason);
        viola_unlock(file->view->node, &lock);
        if (err == -EPIPE)
            file_fail(file, reason.text, true);
        if (err)
            return -EIO;
    }
    (*batch)->used_at = viola_now();
    return 0;
}

/* What is left of the extent from `offset` on. Bytes in the inode count as a hole. */
static struct extent extent_at(const struct batch *batch, uint64_t offset, uint64_t most)
{
    const struct extent *each = batch->extents;

    if (batch->is_inline)
        return (struct extent){offset, most};
    while (each->offset + each->length <= offset)
        each++;
    return (struct extent){offset, viola_min(most, each->offset + each->length - offset),
                           each->place ? each->place + offset - each->offset : 0};
}

static int read_piece(void *context, size_t index)
{
    const struct pieces *pieces = context;

    return viola_submit(pieces->child, &pieces->reads[index]);
}

int base_read(struct file *file, char *data, uint64_t length, uint64_t offset)
{
    struct pieces pieces = {viola_child(file->view->node, 0)};
    int err = 0;

    while (!err && length) {
        struct batch *batch;

        if ((err = get_batch(file, offset, &batch)))
            break;

        struct extent extent = extent_at(batch, offset, length);
        if (extent.place)
            pieces.reads[pieces.count++] =
                (struct viola_request){VIOLA_READ, 0, extent.place, extent.length, data};
        else
            memset(data, 0, extent.length);
        if (batch->is_inline && offset < batch->count)
            memcpy(data, (char *)batch->extents + offset, viola_min(length, batch->count - offset));
        data += extent.length;
        offset += extent.length;
        length -= extent.length;
        if (!length || pieces.count == MOST_PIECES) {
            err = pieces.count == 1 ? read_piece(&pieces, 0)
                                    : viola_parallel(pieces.count, read_piece, &pieces);
            pieces.count = 0;
        }
    }
    return err ? err : check_unchanged(file);
}

int base_describe(struct file *file, const struct viola_request *request)
{
    struct batch *batch;
    int err = get_batch(file, request->offset, &batch);

    if (!err) {
        struct extent extent = extent_at(batch, request->offset, request->length);

        viola_extent_add(request, extent.length,
                         extent.place || batch->is_inline ? 0
                                                          : VIOLA_EXTENT_HOLE | VIOLA_EXTENT_ZERO);
    }
    return err ? err : check_unchanged(file);
}
