/* medium.c: what is visible, what is durable, and a log of the writes between, in three memfds. */
#include "sim/medium.h"

#include <fcntl.h>
#include <unistd.h>

#define JUNK_BYTES (4 * MIB)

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

/* Makes durable the writes that ended before this time, and any older writes that they overlap. */
void medium_persist(struct disk *disk, uint64_t before)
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

void medium_write(struct disk *disk, const struct viola_request *request, struct span part,
                  uint64_t ended_at)
{
    const char *data =
        request->op == VIOLA_WRITE ? (char *)request->data + (part.start - request->offset) : NULL;

    if (disk->cached_count == MOST_CACHED_WRITES)
        medium_persist(disk, FOREVER);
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

/* Whether none, all or only a part of a write lands. */
static unsigned random_outcome(void)
{
    return (unsigned)random_below(3);
}

void medium_write_partly(struct disk *disk, const struct viola_request *request)
{
    struct span piece = {0};

    for (unsigned outcome = random_outcome();
         next_surviving(span_of(request->offset, request->length), outcome, &piece);)
        medium_write(disk, request, piece, world->clock);
}

void medium_resize(struct disk *disk, uint64_t size)
{
    disk->size = size;
    must(ftruncate(disk->visible_fd, (off_t)size) == 0 &&
         ftruncate(disk->durable_fd, (off_t)size) == 0);
}

/* A disk counts as blank whatever lies between its first and last MiB. */
void medium_create(struct disk *disk, uint64_t size)
{
    struct span junk = {MIB, min_u64(MIB + JUNK_BYTES, subtract_or_zero(size, MIB))};
    static char bytes[JUNK_BYTES];

    medium_resize(disk, size);
    if (junk.end <= junk.start)
        return;
    memset(bytes, (int)(1 + random_below(255)), junk.end - junk.start);
    put(disk->visible_fd, bytes, junk);
    put(disk->durable_fd, bytes, junk);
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

void medium_cut_power(struct disk *disk)
{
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

void disks_cut_power(void)
{
    for_each_disk (disk)
        medium_cut_power(disk);
}

bool medium_has_hole(const struct disk *disk, struct span span)
{
    return (uint64_t)lseek(disk->visible_fd, (off_t)span.start, SEEK_HOLE) < span.end;
}

void medium_overwrite(struct disk *disk, const void *data, struct span span)
{
    medium_persist(disk, FOREVER);
    put(disk->visible_fd, data, span);
    put(disk->durable_fd, data, span);
}

void medium_flip_bit(struct disk *disk, uint64_t offset)
{
    uint8_t byte;

    must(pread(disk->visible_fd, &byte, 1, (off_t)offset) == 1);
    byte ^= (uint8_t)(1 << random_below(8));
    medium_overwrite(disk, &byte, span_of(offset, 1));
}

void medium_read(const struct disk *disk, const struct viola_request *request)
{
    must(pread(disk->visible_fd, request->data, request->length, (off_t)request->offset) ==
         (ssize_t)request->length);
}
