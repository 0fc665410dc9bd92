/* disk.c: simulated devices: their delays and faults, and the moment of the crash. */
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/text.h"
#include "runtime/wait.h"
#include "sim/medium.h"

#define HANG (40 * VIOLA_SECOND)
#define DEFAULT_SIZE (256 * MIB)

struct handle {
    struct viola_file file;
    struct disk *disk;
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
    list_for_each (struct flight, flight, &flights)
        medium_write_partly(flight->disk, flight->request);
    for (struct disk *disk = world->disks; disk < world->disks + world->disk_count; disk++)
        for (size_t i = 0; i < disk->cached_count; i++)
            disk->cache[i].ended_at =
                disk->cache[i].ended_at ? disk->cache[i].ended_at : world->clock;
    _exit(LIFE_CRASHED);
}

void disks_count_event(void)
{
    struct fate *fate = &world->fate;

    if (fate->spares_start && !world->has_served)
        return;
    if (fate->events_to_crash && --fate->events_to_crash == 0)
        disks_crash();
    if (fate->events_to_loss && --fate->events_to_loss == 0) {
        struct disk *disk = &world->disks[random_below(world->disk_count)];

        disk->is_gone = true;
        disk->hangs = one_in(8);
        log_info("-- %s is gone", disk->name);
    }
    if (fate->events_to_return && --fate->events_to_return == 0) {
        struct disk *disk = &world->disks[random_below(world->disk_count)];

        disk->is_gone &= !disk->is_written_off;
    }
}

static struct disk *find_disk(const char *name);

void disks_write_off(const char *name)
{
    struct disk *disk = find_disk(name);

    if (disk->is_gone && !disk->is_written_off)
        medium_cut_power(disk);
    disk->is_written_off |= disk->is_gone;
}

static void take_time(void)
{
    viola_sleep(one_in(2000) ? random_scale(500 * VIOLA_MILLISECOND) : 1000 * random_scale(500));
}

static int trouble_with(struct disk *disk)
{
    if (disk->is_gone) {
        world->is_troubled |= !disk->may_vanish;
        disk->was_missed = true;
        viola_sleep(disk->hangs && disk->may_vanish ? HANG : 0);
        disk->has_erred = true;
        return VIOLA_GONE;
    }
    disk->is_written_off = false;
    if (!world->fate.error_odds || !one_in(world->fate.error_odds))
        return 0;
    world->is_troubled = world->has_failed_io = true;
    return -EIO;
}

static int change(struct disk *disk, const struct viola_request *request)
{
    struct flight flight = {.disk = disk, .request = request};
    struct span span = span_of(request->offset, request->length);

    list_append(&flights, &flight.link);
    take_time();
    disks_count_event();
    list_remove(&flights, &flight.link);

    int err = trouble_with(disk);
    if (err == -EIO)
        medium_write_partly(disk, request);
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

static int flush(struct disk *disk)
{
    uint64_t began_at = world->clock;

    take_time();
    disks_count_event();
    int err = trouble_with(disk);
    disk->has_erred |= err != 0;
    if (!err)
        medium_persist(disk, began_at);
    take_time();
    return err;
}

static int disk_io(struct viola_file *file, const struct viola_request *request)
{
    struct disk *disk = ((struct handle *)file)->disk;
    uint64_t end = request->offset + request->length;

    world->digest =
        hash_number(hash_number(world->digest, request->offset + request->op), world->clock);
    if (request->op == VIOLA_FLUSH)
        return flush(disk);
    if (end > disk->size || request->offset % disk->alignment ||
        (end % disk->alignment && end != disk->size))
        life_fail("%s got a request that is misaligned or past its end", disk->name);
    if (request->op == VIOLA_ZERO && (request->flags & VIOLA_FAST_ZERO) && one_in(4))
        return -EOPNOTSUPP;
    if (op_changes_data(request->op) && (request->op != VIOLA_TRIM || one_in(2)))
        return change(disk, request);

    take_time();
    int err = trouble_with(disk);
    if (!err && request->op == VIOLA_READ)
        medium_read(disk, request);
    return err;
}

static int disk_info(struct viola_file *file, struct viola_file_info *info, struct error *error)
{
    const struct disk *disk = ((struct handle *)file)->disk;

    *info = (struct viola_file_info){disk->size, disk->alignment, SECTOR_BYTES, .is_direct = true};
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

static struct disk *find_disk(const char *name)
{
    for (struct disk *disk = world->disks; disk < world->disks + world->disk_count; disk++)
        if (strcmp(disk->name, name) == 0)
            return disk;
    life_fail("%s is not the backing of a node, so the simulator has no disk for it", name);
}

int disk_create(const char *path, uint64_t size, struct error *error)
{
    struct disk *disk = find_disk(path);

    if (disk->size)
        return -EEXIST;
    medium_create(disk, size);
    return 0;
}

int disk_open(const struct file_options *options, struct viola_file **file, struct error *error)
{
    static const struct file_operations operations = {disk_io, disk_info, disk_grow, disk_close};
    struct disk *disk = find_disk(options->path);

    world->is_troubled |= disk->is_gone && !disk->may_vanish;
    world->has_absentee |= disk->is_gone;
    if (disk->is_gone)
        return FAIL(error, ENOENT, "%s is gone", disk->name);
    if (!disk->size)
        medium_create(disk, DEFAULT_SIZE);

    struct handle *handle = must_calloc(1, sizeof(*handle));
    *handle = (struct handle){{&operations}, disk};
    *file = &handle->file;
    return 0;
}

/* It lasts like a disk, so that the layers above it can be tested. */
int disk_open_ram(const char *name, uint64_t size, struct viola_file **file, struct error *error)
{
    find_disk(name)->alignment = 1;
    disk_create(name, size, error);
    return disk_open(&(struct file_options){.path = name}, file, error);
}

/* Whether nothing above would believe rotten bytes from this node. */
static bool is_guarded(const struct blueprint *blueprint, const struct node_config *node)
{
    const struct config *config = &blueprint->config;

    for (size_t i = 0; i < config->export_count; i++)
        if (config->exports[i].node == node)
            return false;
    for (const struct node_spec *parent = blueprint->nodes;
         parent < blueprint->nodes + config->node_count; parent++) {
        for (size_t i = 0; i < parent->config->child_count; i++) {
            bool is_checked = (i && i == parent->metadata_index) ||
                              (spec_has_flag(parent, VIOLA_VERIFIES) && !parent->is_transparent);

            if (parent->config->children[i] == node && !is_checked &&
                !is_guarded(blueprint, parent->config))
                return false;
        }
    }
    return true;
}

/* Whether every way up from this node leads to a layer that can lose members. */
static bool is_redundant(const struct blueprint *blueprint, const struct node_config *node)
{
    const struct config *config = &blueprint->config;

    for (size_t i = 0; i < config->export_count; i++)
        if (config->exports[i].node == node)
            return false;
    for (const struct node_spec *parent = blueprint->nodes;
         parent < blueprint->nodes + config->node_count; parent++)
        for (size_t i = 0; i < parent->config->child_count; i++)
            if (parent->config->children[i] == node &&
                !(parent->plugin->layer.suffices && (!i || i != parent->metadata_index)) &&
                !is_redundant(blueprint, parent->config))
                return false;
    return true;
}

static struct disk *add_disk(const char *name)
{
    for (struct disk *disk = world->disks; disk < world->disks + world->disk_count; disk++)
        if (strcmp(disk->name, name) == 0)
            return disk;
    if (world->disk_count == MOST_DISKS)
        return NULL;

    struct disk *disk = &world->disks[world->disk_count++];
    disk->name = name;
    disk->may_rot = disk->may_vanish = true;
    disk->visible_fd = memfd_create("visible", 0);
    disk->durable_fd = memfd_create("durable", 0);
    disk->log_fd = memfd_create("log", 0);
    return disk;
}

int disks_create(const struct blueprint *blueprint, struct error *error)
{
    for (size_t i = 0; i < blueprint->config.node_count; i++) {
        const struct node_spec *spec = &blueprint->nodes[i];

        if (spec->config->child_count)
            continue;

        struct disk *disk = add_disk(spec->backing_path ? spec->backing_path : spec->config->name);
        if (!disk)
            return FAIL(error, E2BIG, "the simulator takes at most %d disks", MOST_DISKS);
        disk->may_rot &= is_guarded(blueprint, spec->config);
        disk->may_vanish &= is_redundant(blueprint, spec->config);
    }
    return 0;
}

void disks_reset(void)
{
    for (struct disk *disk = world->disks; disk < world->disks + world->disk_count; disk++) {
        medium_resize(disk, 0);
        disk->alignment = one_in(4) ? 4096 : 512;
        disk->cached_count = disk->write_count = 0;
        disk->log_end = 0;
        disk->is_gone = disk->is_written_off = disk->was_missed = disk->has_erred = false;
    }
}
