/*
 * disk.c: disks with a volatile cache.
 *
 * A write is in flight, then cached, then durable once a flush that began after its end has ended.
 * When the process dies, any sectors of a write in flight may land. When the power fails, any
 * sectors of a cached write may.
 */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/text.h"
#include "runtime/wait.h"
#include "sim/world.h"

#define DEFAULT_SIZE (256 * MIB)
#define JUNK_BYTES (4 * MIB)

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

static void must(bool has_worked)
{
    if (!has_worked)
        log_fatal("the simulator's own I/O failed: %m");
}

/* `data` is NULL for zeroes. */
static void put(int fd, const void *data, struct span span)
{
    size_t length = span.end - span.start;

    must(data ? pwrite(fd, data, length, (off_t)span.start) == (ssize_t)length
              : fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)span.start,
                          (off_t)length) == 0);
}

static void copy(int from, off_t position, int to, struct span span)
{
    static char buffer[256 * KIB];

    for (uint64_t at = span.start, length; position >= 0 && at < span.end; at += length) {
        length = min_u64(span.end - at, sizeof(buffer));
        must(pread(from, buffer, length, position + (off_t)(at - span.start)) == (ssize_t)length);
        put(to, buffer, span_of(at, length));
    }
    if (position < 0)
        put(to, NULL, span);
}

static void persist(const struct disk *disk, const struct cached_write *write, struct span part)
{
    copy(disk->log_fd,
         write->position < 0 ? -1 : write->position + (off_t)(part.start - write->span.start),
         disk->durable_fd, part);
}

/* Those that ended before then, and any older ones that they overlap. */
static void persist_ended(struct disk *disk, uint64_t before)
{
    bool goes[MOST_CACHED_WRITES];
    size_t kept = 0;

    for (size_t i = disk->cached_count; i-- > 0;) {
        goes[i] =
            before == FOREVER || (disk->cache[i].ended_at && disk->cache[i].ended_at <= before);
        for (size_t later = i + 1; !goes[i] && later < disk->cached_count; later++)
            goes[i] = goes[later] && spans_overlap(disk->cache[i].span, disk->cache[later].span);
    }
    for (size_t i = 0; i < disk->cached_count; i++) {
        if (goes[i])
            persist(disk, &disk->cache[i], disk->cache[i].span);
        else
            disk->cache[kept++] = disk->cache[i];
    }
    disk->cached_count = kept;
    disk->log_end = kept ? disk->log_end : 0;
}

static void land(struct disk *disk, const struct viola_request *request, struct span part,
                 uint64_t ended_at)
{
    const char *data =
        request->op == VIOLA_WRITE ? (char *)request->data + (part.start - request->offset) : NULL;

    if (disk->cached_count == MOST_CACHED_WRITES)
        persist_ended(disk, FOREVER);
    disk->cache[disk->cached_count++] =
        (struct cached_write){part, data ? disk->log_end : -1, ended_at};
    put(disk->visible_fd, data, part);
    if (!data)
        return;
    put(disk->log_fd, data, span_of((uint64_t)disk->log_end, part.end - part.start));
    disk->log_end += (off_t)(part.end - part.start);

    uint64_t slot =
        disk->write_count < REMEMBERED_WRITES ? disk->write_count : random_below(disk->write_count);
    disk->write_count++;
    if (slot < REMEMBERED_WRITES)
        disk->written[slot] = part.start + random_below(part.end - part.start);
}

/* Steps through a span in pieces that end at sectors, and gives the next one that survives. */
static bool next_surviving(struct span whole, unsigned outcome, struct span *piece)
{
    while (outcome && piece->end < whole.end) {
        uint64_t length =
            outcome == 1
                ? whole.end
                : random_scale(divide_up(whole.end - whole.start, SECTOR_BYTES)) * SECTOR_BYTES;

        piece->start = max_u64(piece->end, whole.start);
        piece->end = outcome == 1
                         ? whole.end
                         : min_u64(align_down(piece->start, SECTOR_BYTES) + length, whole.end);
        if (outcome == 1 || one_in(2))
            return true;
    }
    return false;
}

/* Nothing, all, or torn. */
static unsigned random_outcome(void)
{
    return (unsigned)random_below(3);
}

static void land_partly(struct disk *disk, const struct viola_request *request)
{
    struct span piece = {0};

    for (unsigned outcome = random_outcome();
         next_surviving(span_of(request->offset, request->length), outcome, &piece);)
        land(disk, request, piece, world->clock);
}

static _Noreturn void crash(void)
{
    list_for_each (struct flight, flight, &flights)
        land_partly(flight->disk, flight->request);
    for (struct disk *disk = world->disks; disk < world->disks + world->disk_count; disk++)
        for (size_t i = 0; i < disk->cached_count; i++)
            disk->cache[i].ended_at =
                disk->cache[i].ended_at ? disk->cache[i].ended_at : world->clock;
    _exit(LIFE_CRASHED);
}

static void count_event(void)
{
    struct fate *fate = &world->fate;

    if (fate->events_to_crash && --fate->events_to_crash == 0)
        crash();
    if (fate->events_to_loss && --fate->events_to_loss == 0)
        disks_lose_one();
}

void disks_lose_one(void)
{
    world->disks[random_below(world->disk_count)].is_gone = true;
    world->is_troubled = true;
}

static void take_time(void)
{
    viola_sleep(one_in(2000) ? random_scale(500 * VIOLA_MILLISECOND) : 1000 * random_scale(500));
}

static int trouble_with(const struct disk *disk)
{
    if (disk->is_gone)
        return VIOLA_GONE;
    if (!world->fate.error_odds || !one_in(world->fate.error_odds))
        return 0;
    world->is_troubled = true;
    return -EIO;
}

static int change(struct disk *disk, const struct viola_request *request)
{
    struct flight flight = {.disk = disk, .request = request};
    struct span span = span_of(request->offset, request->length);

    list_append(&flights, &flight.link);
    take_time();
    count_event();
    list_remove(&flights, &flight.link);

    int err = trouble_with(disk);
    if (err == -EIO)
        land_partly(disk, request);
    if (err)
        return err;
    land(disk, request, span, 0);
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
    count_event();
    int err = trouble_with(disk);
    if (!err)
        persist_ended(disk, began_at);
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
        must(pread(disk->visible_fd, request->data, request->length, (off_t)request->offset) ==
             (ssize_t)request->length);
    return err;
}

static int disk_info(struct viola_file *file, struct viola_file_info *info, struct error *error)
{
    const struct disk *disk = ((struct handle *)file)->disk;

    *info = (struct viola_file_info){disk->size, disk->alignment, SECTOR_BYTES, .is_direct = true};
    return 0;
}

static void resize(struct disk *disk, uint64_t size)
{
    disk->size = size;
    must(ftruncate(disk->visible_fd, (off_t)size) == 0 &&
         ftruncate(disk->durable_fd, (off_t)size) == 0);
}

static int disk_grow(struct viola_file *file, uint64_t size, struct error *error)
{
    struct disk *disk = ((struct handle *)file)->disk;

    resize(disk, max_u64(size, disk->size));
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

/* A disk counts as blank whatever lies between its first and last MiB. */
static void manufacture(struct disk *disk, uint64_t size)
{
    struct span junk = {MIB, min_u64(MIB + JUNK_BYTES, subtract_or_zero(size, MIB))};
    static char bytes[JUNK_BYTES];

    resize(disk, size);
    if (junk.end <= junk.start)
        return;
    memset(bytes, (int)(1 + random_below(255)), junk.end - junk.start);
    put(disk->visible_fd, bytes, junk);
    put(disk->durable_fd, bytes, junk);
}

int disk_create(const char *path, uint64_t size, struct error *error)
{
    struct disk *disk = find_disk(path);

    if (disk->size)
        return -EEXIST;
    manufacture(disk, size);
    return 0;
}

int disk_open(const struct file_options *options, struct viola_file **file, struct error *error)
{
    static const struct file_operations operations = {disk_io, disk_info, disk_grow, disk_close};
    struct disk *disk = find_disk(options->path);

    if (disk->is_gone)
        return FAIL(error, ENOENT, "%s is gone", disk->name);
    if (!disk->size)
        manufacture(disk, DEFAULT_SIZE);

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
            bool is_checked =
                (i && i == parent->metadata_index) ||
                (spec_has_flag(parent, VIOLA_VERIFIES) && !spec_is_transparent(parent));

            if (parent->config->children[i] == node && !is_checked &&
                !is_guarded(blueprint, parent->config))
                return false;
        }
    }
    return true;
}

int disks_create(const struct blueprint *blueprint, struct error *error)
{
    for (size_t i = 0; i < blueprint->config.node_count; i++) {
        const struct node_spec *spec = &blueprint->nodes[i];

        if (spec->config->child_count)
            continue;
        if (world->disk_count == MOST_DISKS)
            return FAIL(error, E2BIG, "the simulator takes at most %d disks", MOST_DISKS);

        struct disk *disk = &world->disks[world->disk_count++];
        disk->name = spec->backing_path ? spec->backing_path : spec->config->name;
        disk->may_rot = is_guarded(blueprint, spec->config);
        disk->visible_fd = memfd_create("visible", 0);
        disk->durable_fd = memfd_create("durable", 0);
        disk->log_fd = memfd_create("log", 0);
    }
    return 0;
}

void disks_reset(void)
{
    for (struct disk *disk = world->disks; disk < world->disks + world->disk_count; disk++) {
        resize(disk, 0);
        disk->alignment = one_in(4) ? 4096 : 512;
        disk->cached_count = disk->write_count = 0;
        disk->log_end = 0;
        disk->is_gone = false;
    }
}

/* Zeroed ranges can be vast, and stay sparse. */
static void restore(const struct disk *disk, struct span span)
{
    put(disk->visible_fd, NULL, span);
    for (off_t at = (off_t)span.start;
         (at = lseek(disk->durable_fd, at, SEEK_DATA)) >= 0 && (uint64_t)at < span.end;) {
        struct span data = {(uint64_t)at, min_u64((uint64_t)at + 256 * KIB, span.end)};

        copy(disk->durable_fd, at, disk->visible_fd, data);
        at = (off_t)data.end;
    }
}

void disks_cut_power(void)
{
    for (struct disk *disk = world->disks; disk < world->disks + world->disk_count; disk++) {
        bool loses_all = one_in(8);

        for (size_t i = 0; !loses_all && i < disk->cached_count; i++) {
            struct span piece = {0};

            for (unsigned outcome = random_outcome();
                 next_surviving(disk->cache[i].span, outcome, &piece);)
                persist(disk, &disk->cache[i], piece);
        }
        for (size_t i = 0; i < disk->cached_count; i++)
            restore(disk, disk->cache[i].span);
        disk->cached_count = 0;
        disk->log_end = 0;
    }
}

bool disks_rot(void)
{
    struct disk *disk = &world->disks[random_below(world->disk_count)];
    uint8_t byte;

    if (!disk->may_rot || !disk->write_count)
        return false;

    uint64_t offset = disk->written[random_below(min_u64(disk->write_count, REMEMBERED_WRITES))];
    persist_ended(disk, FOREVER);
    must(pread(disk->visible_fd, &byte, 1, (off_t)offset) == 1);
    byte ^= (uint8_t)(1 << random_below(8));
    put(disk->visible_fd, &byte, span_of(offset, 1));
    put(disk->durable_fd, &byte, span_of(offset, 1));
    return true;
}
