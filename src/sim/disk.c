/* disk.c: simulated devices: their delays, and the moment of the crash. */
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/text.h"
#include "graph/io/request.h"
#include "sim/faults.h"
#include "sim/medium.h"
#include "sim/survives.h"

#define DEFAULT_SIZE (256 * MIB)

struct handle {
    struct viola_file file;
    struct disk *disk;
    bool is_of_reused; /* a disk comes back from other use as a new device */
};

/* A write that has been submitted, and has not reached the cache. */
struct flight {
    struct link link;
    struct disk *disk;
    const struct viola_request *request;
};

static struct list flights;

void disks_crash(void)
{
    survives_check_least();
    survives_note_claim();
    list_for_each (struct flight, flight, &flights)
        if (!flight->disk->sickness && !flight->disk->is_reused)
            medium_write_partly(flight->disk, flight->request);
    for_each_disk (disk)
        for (size_t i = 0; i < disk->cached_count; i++)
            disk->cache[i].ended_at =
                disk->cache[i].ended_at ? disk->cache[i].ended_at : world->clock;
    _exit(LIFE_CRASHED);
}

static void take_time(void)
{
    uint64_t time = one_in(2000) ? random_scale(500 * VIOLA_MILLISECOND) : 1000 * random_scale(500);

    world->life.last_io_at = max_u64(world->life.last_io_at, world->clock + time);
    viola_sleep(time);
}

static int answer(const struct handle *handle, const struct viola_request *request)
{
    return handle->is_of_reused == handle->disk->is_reused
               ? faults_meet_request(handle->disk, request)
               : faults_meet_stale_handle(handle->disk);
}

static int change(const struct handle *handle, const struct viola_request *request)
{
    struct disk *disk = handle->disk;
    struct flight flight = {.disk = disk, .request = request};
    struct span span = span_of(request->offset, request->length);

    list_append(&flights, &flight.link);
    take_time();
    faults_count_event();
    list_remove(&flights, &flight.link);

    int err = answer(handle, request);
    if (err == -EIO && !disk->sickness)
        medium_write_partly(disk, request);
    disk->has_failed_write |= err != 0;
    if (err)
        return err;
    medium_write(disk, request, span, 0);
    take_time();
    for (size_t i = disk->cached_count; i-- > 0;)
        if (!disk->cache[i].ended_at && disk->cache[i].span.start == span.start &&
            disk->cache[i].span.end == span.end)
            disk->cache[i].ended_at = world->clock;
    return 0;
}

static int flush(const struct handle *handle, const struct viola_request *request)
{
    uint64_t began_at = world->clock;

    take_time();
    faults_count_event();
    int err = answer(handle, request);
    if (!err)
        medium_persist(handle->disk, began_at);
    take_time();
    return err;
}

static int disk_io(struct viola_file *file, const struct viola_request *request)
{
    const struct handle *handle = (struct handle *)file;
    struct disk *disk = handle->disk;
    uint64_t end = request->offset + request->length;

    world->digest =
        hash_number(hash_number(world->digest, request->offset + request->op), world->clock);
    if (request->op == VIOLA_FLUSH)
        return flush(handle, request);
    if (end > disk->size || request->offset % disk->alignment ||
        (end % disk->alignment && end != disk->size))
        life_fail("%s got a request that is misaligned or past its end", disk->name);
    if (request->op == VIOLA_ZERO && (request->flags & VIOLA_FAST_ZERO) && one_in(4))
        return -EOPNOTSUPP;
    if (op_changes_data(request->op) && (request->op != VIOLA_TRIM || one_in(2)))
        return change(handle, request);

    take_time();
    int err = answer(handle, request);
    if (!err && request->op == VIOLA_READ)
        medium_read(disk, request);
    return err;
}

static int disk_info(struct viola_file *file, struct viola_file_info *info, struct error *error)
{
    struct disk *disk = ((struct handle *)file)->disk;

    *info = (struct viola_file_info){faults_meet_size(disk), disk->alignment, SECTOR_BYTES,
                                     .is_direct = true};
    return 0;
}

static int disk_grow(struct viola_file *file, uint64_t size, struct error *error)
{
    struct disk *disk = ((struct handle *)file)->disk;

    medium_resize(disk, max_u64(size, disk->size));
    return 0;
}

static void disk_close(struct viola_file *file)
{
    free(file);
}

struct disk *disk_find(const char *name)
{
    for_each_disk (disk)
        if (strcmp(disk->name, name) == 0)
            return disk;
    life_fail("%s is not the backing of a node, so the simulator has no disk for it", name);
}

int disk_create(const char *path, uint64_t size, struct error *error)
{
    struct disk *disk = disk_find(path);

    if (disk->size)
        return -EEXIST;
    medium_create(disk, size);
    return 0;
}

int disk_open(const struct file_options *options, struct viola_file **file, struct error *error)
{
    static const struct file_operations operations = {disk_io, disk_info, disk_grow, disk_close};
    struct disk *disk = disk_find(options->path);
    int err = faults_meet_open(disk, options->is_read_only, error);

    if (err)
        return err;
    if (!disk->size && disk->is_image)
        return FAIL(error, ENOENT, "%s does not exist", disk->name);
    if (!disk->size)
        medium_create(disk, DEFAULT_SIZE);

    struct handle *handle = must_calloc(1, sizeof(*handle));
    *handle = (struct handle){{&operations}, disk, disk->is_reused};
    *file = &handle->file;
    return 0;
}

/* A RAM disk persists like any other disk here, so that the layers above it can be tested. */
int disk_open_ram(const char *name, uint64_t size, struct viola_file **file, struct error *error)
{
    disk_find(name)->alignment = 1;
    disk_create(name, size, error);
    return disk_open(&(struct file_options){.path = name}, file, error);
}

struct disk *disk_add(const char *name)
{
    for_each_disk (disk)
        if (strcmp(disk->name, name) == 0)
            return disk;
    if (world->disk_count == MOST_DISKS)
        return NULL;

    struct disk *disk = &world->disks[world->disk_count++];
    disk->name = name;
    disk->is_verified = disk->is_labelled = disk->is_spare = disk->is_fast = true;
    disk->visible_fd = memfd_create("visible", 0);
    disk->durable_fd = memfd_create("durable", 0);
    disk->log_fd = memfd_create("log", 0);
    return disk;
}

void disks_reset(void)
{
    for_each_disk (disk) {
        medium_resize(disk, 0);
        disk->alignment = one_in(4) ? 4096 : 512;
        disk->cached_count = disk->write_count = 0;
        disk->log_end = 0;
        disk->sickness = DISK_WELL;
        disk->is_suspect = disk->has_delayed = disk->is_damaged = disk->is_reused =
            disk->has_failed_write = false;
        disk->returns_at = 0;
        disk->bad_sector = (struct span){0};
    }
}
