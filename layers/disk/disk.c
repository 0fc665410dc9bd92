/*
 * disk.c: a block device or image file, served byte for byte.
 *
 * Invariants:
 *  - The node is as large as the file. `size` only says what to create, or to grow to.
 *  - An existing file changes length only when `size` is raised under a running daemon.
 */
#include <inttypes.h>

#include <viola/layer.h>

struct disk {
    const char *path;
    uint64_t size;
    bool direct;

    struct viola_file *file;
    uint64_t applied_size;
    uint64_t sector_size;
    bool is_direct;
};

static int disk_init(struct viola_node *node)
{
    const struct disk *disk = viola_state(node);
    struct viola_file *file;

    if (disk->size) {
        int err = viola_file_create(node, disk->path, disk->size);

        if (!err)
            viola_log(node, "created %s", disk->path);
        return err == -EEXIST ? 0 : err;
    }

    int err = viola_file_open(node, disk->path, 0, &file);
    if (err == -ENOENT)
        return viola_fail(node, ENOENT, "%s does not exist; give it a 'size' to have it created",
                          disk->path);
    if (!err)
        viola_file_close(file);
    return err;
}

static int disk_open(struct viola_node *node)
{
    struct disk *disk = viola_state(node);
    struct viola_file_info info;
    int err =
        viola_file_open(node, disk->path, disk->direct ? 0 : VIOLA_FILE_BUFFERED, &disk->file);

    if (err == -ENOENT && disk->size)
        return viola_fail(node, ENOENT,
                          "%s does not exist; if it is new, 'violactl init' creates it",
                          disk->path);
    if (err)
        return err;
    err = viola_file_info(node, disk->file, &info);
    if (err) {
        viola_file_close(disk->file);
        return err;
    }

    if (disk->direct && !info.is_direct)
        viola_log(node, "the file system of %s has no O_DIRECT; using buffered I/O", disk->path);
    if (disk->size && disk->size != info.size)
        viola_log(node, "%s has %" PRIu64 " bytes, not the %" PRIu64 " of 'size', and is served so",
                  disk->path, info.size, disk->size);
    disk->applied_size = disk->size;
    disk->is_direct = info.is_direct;
    disk->sector_size = info.sector_size;
    viola_set_size(node, info.size);
    viola_set_limits(node, info.alignment, 0);
    viola_set_medium(node, info.sector_size, info.is_rotational);
    return 0;
}

static int disk_update(struct viola_node *node)
{
    struct disk *disk = viola_state(node);
    struct viola_file_info info;
    int err = disk->size > disk->applied_size ? viola_file_grow(node, disk->file, disk->size) : 0;

    if (!err)
        err = viola_file_info(node, disk->file, &info);
    if (err)
        return err;
    if (disk->size && disk->size < disk->applied_size)
        viola_log(node, "%s keeps its %" PRIu64 " bytes: an image is never cut short", disk->path,
                  info.size);
    disk->applied_size = disk->size;
    viola_set_size(node, info.size);
    return 0;
}

static void disk_close(struct viola_node *node)
{
    struct disk *disk = viola_state(node);

    viola_file_close(disk->file);
}

static int disk_io(struct viola_node *node, const struct viola_request *request)
{
    struct disk *disk = viola_state(node);

    return viola_file_io(disk->file, request);
}

VIOLA_LAYER(.name = "disk", .summary = "a block device or image file",
            .state_size = sizeof(struct disk),
            .params = VIOLA_PARAMS(VIOLA_PATH(struct disk, path, "the device or image",
                                              .flags = VIOLA_REQUIRED | VIOLA_BACKING),
                                   VIOLA_SIZE(struct disk, size,
                                              "the image that init creates; raise it to grow one",
                                              .flags = VIOLA_LIVE, .minimum = 1),
                                   VIOLA_BOOL(struct disk, direct, "bypasses the page cache",
                                              .fallback = "yes", .flags = VIOLA_KEEPS_DATA)),
            .status = VIOLA_PARAMS(VIOLA_PATH(struct disk, path, "the device or image"),
                                   VIOLA_BOOL(struct disk, is_direct, "whether O_DIRECT is in use",
                                              .key = "direct"),
                                   VIOLA_SIZE(struct disk, sector_size, "the logical sector")),
            .init = disk_init, .open = disk_open, .update = disk_update, .close = disk_close,
            .io = disk_io);
