/* replay_disk.c: disks that never fail, take a model's time, and keep their data in temporary
 * files. */
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "sim/replay_parts.h"
#include "sim/world.h"

#define SIZE_IF_UNKNOWN (MIB * MIB)

struct rack rack;

static int move_data(const struct modelled_disk *disk, const struct viola_request *request)
{
    off_t offset = (off_t)request->offset, length = (off_t)request->length;
    ssize_t done = length;

    if (request->op == VIOLA_READ) {
        done = pread(disk->fd, memset(request->data, 0, request->length), request->length, offset);
        return done < 0 ? -errno : 0;
    }
    if (request->op == VIOLA_WRITE)
        done = pwrite(disk->fd, request->data, request->length, offset);
    else if (request->op == VIOLA_ZERO)
        done = fallocate(disk->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length)
                   ? -1
                   : length;
    if (done != length)
        log_fatal("cannot keep the data of '%s' in a temporary file: %s; try another TMPDIR",
                  disk->name, strerror(done < 0 ? errno : ENOSPC));
    return 0;
}

static int modelled_io(struct viola_file *file, const struct viola_request *request)
{
    struct modelled_disk *disk = CONTAINER_OF(file, struct modelled_disk, file);
    uint64_t now = viola_now();

    if (rack.takes_time && request->op != VIOLA_EXTENTS)
        viola_sleep(spindle_serve(&disk->spindle, request, now) - now);
    return move_data(disk, request);
}

static int modelled_info(struct viola_file *file, struct viola_file_info *info, struct error *error)
{
    const struct spindle *spindle = &CONTAINER_OF(file, struct modelled_disk, file)->spindle;

    *info = (struct viola_file_info){spindle->size, SECTOR_BYTES, SECTOR_BYTES, .is_direct = true,
                                     .is_rotational = spindle->model.rpm};
    return 0;
}

static int keep_size(struct viola_file *file, uint64_t size, struct error *error)
{
    return 0;
}

static void keep_open(struct viola_file *file)
{
}

static struct modelled_disk *disk_at(const char *backing)
{
    for (size_t i = 0; i < rack.count; i++)
        if (strcmp(rack.disks[i].backing, backing) == 0)
            return &rack.disks[i];
    log_fatal("%s is not the backing of a node, so there is no model for it", backing);
}

static int create_file(const char *path, uint64_t size, struct error *error)
{
    disk_at(path)->spindle.size = size;
    return -EEXIST;
}

static int open_file(const struct file_options *options, struct viola_file **file,
                     struct error *error)
{
    *file = &disk_at(options->path)->file;
    return 0;
}

static int open_ram(const char *name, uint64_t size, struct viola_file **file, struct error *error)
{
    disk_at(name)->spindle.size = size;
    *file = &disk_at(name)->file;
    return 0;
}

static void compute_at_once(void (*work)(void *context), void *context)
{
    work(context);
}

const struct host *rack_host(void)
{
    static struct host modelled;

    host_create();
    host_reset();
    modelled = simulated_host;
    modelled.offload = compute_at_once;
    modelled.create_file = create_file;
    modelled.open_file = open_file;
    modelled.open_ram = open_ram;
    return &modelled;
}

int rack_create(const struct checked_config *checked, struct error *error)
{
    static const struct file_operations operations = {modelled_io, modelled_info, keep_size,
                                                      keep_open};
    const char *folder = getenv("TMPDIR");

    folder = folder && *folder ? folder : "/var/tmp";
    for (size_t i = 0; i < checked->config.node_count; i++) {
        const struct node_spec *spec = &checked->nodes[i];
        const char *name = spec->config->name;

        if (spec->config->child_count)
            continue;

        struct modelled_disk *disk = APPEND(rack.disks, rack.count);
        *disk = (struct modelled_disk){{&operations},
                                       name,
                                       spec->backing_path ? spec->backing_path : name,
                                       open(folder, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600),
                                       {.size = SIZE_IF_UNKNOWN}};
        if (disk->fd < 0)
            return fail_errno(error, "cannot make a temporary file in %s", folder);
        spindle_parse(spec->backing_path ? "hdd" : "ram", &disk->spindle.model, error);
    }
    return 0;
}

int rack_set_model(const char *text, struct error *error)
{
    size_t length = strcspn(text, "=,");
    bool is_for_one = text[length] == '=', is_found = false;
    struct spindle_model model;
    int err = spindle_parse(is_for_one ? text + length + 1 : text, &model, error);

    for (struct modelled_disk *disk = rack.disks; !err && disk < rack.disks + rack.count; disk++) {
        if (is_for_one ? strlen(disk->name) == length && strncmp(disk->name, text, length) == 0
                       : disk->backing != disk->name) {
            disk->spindle.model = model;
            is_found = true;
        }
    }
    if (!err && is_for_one && !is_found)
        return FAIL(error, ENOENT, "the config has no disk '%.*s'", (int)length, text);
    return err;
}
