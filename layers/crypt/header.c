/*
 * header.c: the LUKS header, copied out for the helper and written back in a safe order.
 *
 * Invariants:
 *  - A key slot is durable before a header names it, and is wiped only after no header does.
 *  - One copy of the header is written at a time, and a damaged copy goes first.
 *  - Until a change has ended, the copies' first sectors have different sequence numbers. So a torn
 *    copy, which is repaired, can be told from a damaged copy, which is left alone.
 *  - Until a format has made one copy whole, the first sector says that it is unfinished.
 */
#include <sodium.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "crypt.h"

#define USUAL_HEADER_BYTES (UINT64_C(16) << 20)
#define LARGEST_HEADER_BYTES (UINT64_C(136) << 20)
#define DIGESTED_BYTES 32768
#define SECTOR 512

static const char unfinished[SECTOR] = UNFINISHED_MAGIC;

static int starts_with(struct viola_node *node, uint64_t offset, const char *magic, size_t length)
{
    const struct crypt *crypt = viola_state(node);
    char start[8];

    if (offset + SECTOR > viola_size(crypt->header))
        return 0;

    int err = viola_read(crypt->header, start, length, offset);
    return err ? err : memcmp(start, magic, length) == 0;
}

bool header_is_unfinished(struct viola_node *node)
{
    return starts_with(node, 0, unfinished, 8) > 0;
}

/* An unreadable part is filled with zeroes, so that libcryptsetup uses the header's other copy. */
static int read_or_zero(struct crypt *crypt, char *buffer, uint64_t length, uint64_t offset)
{
    struct viola_child *child = crypt->header;
    int err = viola_read(child, buffer, length, offset), failures = 0;

    for (uint64_t at = 0; err && err != VIOLA_GONE && at < length; at += 4096) {
        uint64_t part = viola_min(length - at, 4096);

        if (viola_read(child, buffer + at, part, offset + at) == 0)
            continue;
        memset(buffer + at, 0, part);
        failures++;
        crypt->unread_parts++;
    }
    return err == VIOLA_GONE || (uint64_t)failures * 4096 >= length ? err : 0;
}

int header_identify(struct viola_node *node, uint8_t *digest)
{
    struct crypt *crypt = viola_state(node);
    int first = starts_with(node, 0, "LUKS\xba\xbe", 6), found = first;

    for (uint64_t offset = 16384; found <= 0 && offset <= (4 << 20); offset *= 2)
        found = starts_with(node, offset, "SKUL\xba\xbe", 6);

    uint64_t length = viola_min(viola_size(crypt->header), DIGESTED_BYTES);
    char *start = viola_buffer_get(node, DIGESTED_BYTES);
    int err = found > 0 ? read_or_zero(crypt, start, length, 0) : first ? first : VIOLA_BLANK;
    if (!err)
        crypto_generichash(digest, DIGEST_BYTES, (uint8_t *)start, length, NULL, 0);
    viola_buffer_put(start);
    if (err && err != VIOLA_BLANK)
        return viola_fail(node, EIO, "cannot read its header: %s", strerror(-err));
    return err;
}

/* A header that will be written back must be read without errors, which `is_exact` asks for. */
static int copy_out(struct viola_node *node, int fd, uint64_t length, bool is_exact)
{
    struct crypt *crypt = viola_state(node);
    char *buffer = viola_buffer_get(node, PIECE_BYTES);
    int err = ftruncate(fd, (off_t)viola_size(crypt->header)) < 0 ? -errno : 0;

    for (uint64_t at = 0, part; !err && at < length; at += part) {
        part = viola_min(length - at, PIECE_BYTES);
        err = is_exact ? viola_read(crypt->header, buffer, part, at)
                       : read_or_zero(crypt, buffer, part, at);
        if (!err && !viola_is_zero(buffer, part) &&
            pwrite(fd, buffer, part, (off_t)at) != (ssize_t)part)
            err = -ENOMEM;
    }
    viola_buffer_put(buffer);
    return err ? viola_fail(node, EIO, "cannot read its header: %s", strerror(-err)) : 0;
}

/* Writes only the sectors that differ, since the others may hold another key slot. Then flushes. */
static int write_back(struct viola_node *node, int fd, uint64_t start, uint64_t end)
{
    const struct crypt *crypt = viola_state(node);
    const uint64_t half = PIECE_BYTES / 2;
    char *wanted = viola_buffer_get(node, PIECE_BYTES), *found = wanted + half;
    int err = 0;

    for (uint64_t at = start, part; !err && at < end; at += part) {
        part = viola_min(end - at, half);
        err = pread(fd, wanted, part, (off_t)at) == (ssize_t)part
                  ? viola_read(crypt->header, found, part, at)
                  : -EIO;
        for (uint64_t first = 0, last; !err && first < part; first = last + SECTOR) {
            for (last = first; last < part && memcmp(wanted + last, found + last, SECTOR) != 0;)
                last += SECTOR;
            if (last > first)
                err = viola_write(crypt->header, wanted + first, last - first, at + first, 0);
        }
    }
    viola_buffer_put(wanted);
    return err ? err : viola_flush(crypt->header);
}

static int write_copies(struct viola_node *node, int fd, const struct volume *volume)
{
    uint64_t size = volume->copy_bytes;
    uint64_t first = volume->damage == PRIMARY_DAMAGED ? 0 : size, last = size - first;
    int err = write_back(node, fd, first, first + SECTOR);

    if (!err)
        err = write_back(node, fd, first + SECTOR, first + size);
    if (!err)
        err = write_back(node, fd, last + SECTOR, last + size);
    return err ? err : write_back(node, fd, last, last + SECTOR);
}

static int write_change(struct viola_node *node, int fd, enum action action,
                        const struct volume *volume)
{
    const struct crypt *crypt = viola_state(node);
    uint64_t size = volume->copy_bytes, slots = volume->version * size;
    /* A process that died may have left the other copy in the cache. */
    int err = viola_flush(crypt->header);

    if (!err && action == ADD_KEY)
        err = write_back(node, fd, slots, volume->header_bytes);
    if (!err)
        err = volume->version == 2 ? write_copies(node, fd, volume) : write_back(node, fd, 0, size);
    return err || action != REMOVE_KEY ? err : write_back(node, fd, slots, volume->header_bytes);
}

/* The magic numbers of an older header are wiped first, and the new ones are written last. */
static int write_format(struct viola_node *node, int fd, const struct operation *operation)
{
    const struct crypt *crypt = viola_state(node);
    const struct volume *volume = &crypt->unlocked->volume;
    uint64_t second = volume->copy_bytes;
    int err = viola_write(crypt->header, unfinished, SECTOR, 0, VIOLA_FUA);

    if (!err)
        err = viola_write(crypt->header, unfinished, SECTOR, second, VIOLA_FUA);
    if (!err)
        err = write_back(node, fd, SECTOR, second);
    if (!err)
        err = write_back(node, fd, second + SECTOR, volume->header_bytes);
    if (!err)
        err = operation->prepare(node);
    if (!err)
        err = write_back(node, fd, 0, SECTOR);
    return err ? err : write_back(node, fd, second, second + SECTOR);
}

static void fill_request(const struct crypt *crypt, const struct operation *operation,
                         struct exchange *exchange)
{
    static const char *const pbkdfs[] = {"argon2id", "argon2i", "pbkdf2"};
    const struct viola_secret *passphrase = operation->passphrase;

    exchange->program = viola_resource(HELPER_NAME);
    exchange->passphrase = passphrase ? passphrase->bytes : NULL;
    exchange->graph = operation->graph;
    exchange->request = (struct request){
        sizeof(struct request),
        operation->action,
        crypt->unlocked->volume,
        .detached_size = crypt->header == crypt->data ? 0 : viola_size(crypt->data),
        .iterations = (uint32_t)crypt->pbkdf_iterations,
        .memory_kib = (uint32_t)(crypt->pbkdf_memory >> 10),
        .slot = operation->slot,
        .is_typed = operation->is_typed,
        .passphrase_length = passphrase ? (uint32_t)passphrase->length : 0,
        .graph_length = operation->graph ? (uint32_t)strlen(operation->graph) : 0};
    snprintf(exchange->request.pbkdf, sizeof(exchange->request.pbkdf), "%s", pbkdfs[crypt->pbkdf]);
    if (operation->group_key)
        memcpy(exchange->request.group_key, operation->group_key, GROUP_KEY_BYTES);
}

static bool only_reads(enum action action)
{
    return action == UNLOCK || action == VERIFY || action == UNLOCK_BY_GROUP;
}

/* The key slots are left out where they are not needed, since all disks of a log save the graph at
 * once. */
static uint64_t bytes_to_copy(const struct request *request)
{
    return request->action == FORMAT ? 0
           : uses_key_slots(request->action)
               ? USUAL_HEADER_BYTES
               : viola_max(2 * request->volume.copy_bytes, PIECE_BYTES);
}

static int ask_helper(struct viola_node *node, struct exchange *exchange)
{
    const struct crypt *crypt = viola_state(node);
    enum action action = exchange->request.action;
    uint64_t limit = viola_min(viola_size(crypt->header), LARGEST_HEADER_BYTES);
    uint64_t unread_before = crypt->unread_parts;
    uint64_t wanted = viola_min(bytes_to_copy(&exchange->request), limit);

    for (;;) {
        int err = copy_out(node, exchange->header_fd, wanted, !only_reads(action));

        if (err)
            return err;
        exchange->request.copied_bytes = wanted == limit ? LARGEST_HEADER_BYTES : wanted;
        viola_offload(helper_exchange, exchange);
        if (exchange->reply.result != -EAGAIN || wanted == limit)
            break;
        wanted = limit;
    }
    /* The unreadable part may be the very slot that the key opens. */
    if (exchange->reply.result && crypt->unread_parts != unread_before)
        return viola_fail(node, EIO, "parts of its header cannot be read");
    if (exchange->reply.result)
        return viola_fail(node, -exchange->reply.result, "%s", exchange->reply.message);
    exchange->reply.volume.header_bytes =
        viola_min(exchange->reply.volume.header_bytes, limit - limit % SECTOR);
    return 0;
}

static int carry_out(struct viola_node *node, const struct operation *operation,
                     struct exchange *exchange)
{
    struct crypt *crypt = viola_state(node);
    struct volume *volume = &exchange->reply.volume;
    bool writes = !only_reads(operation->action);
    int err = ask_helper(node, exchange);

    if (err)
        return err;
    if (operation->action == FORMAT) {
        crypt->unlocked->volume = *volume;
        err = write_format(node, exchange->header_fd, operation);
    } else if (writes) {
        err = write_change(node, exchange->header_fd, operation->action, volume);
        volume->damage = NO_DAMAGE;
        volume->is_interrupted = false;
    }
    if (err)
        return viola_fail(node, -err, "cannot write its header: %s", strerror(-err));
    crypt->unlocked->volume = *volume;
    memcpy(crypt->unlocked->group_key, exchange->reply.group_key, GROUP_KEY_BYTES);
    return header_identify(node, crypt->unlocked->header_digest);
}

int header_operate(struct viola_node *node, const struct operation *operation)
{
    struct viola_secret *memory = viola_secret_new(sizeof(struct exchange));
    struct exchange *exchange = (struct exchange *)memory->bytes;
    struct viola_lock lock;

    viola_lock(node, &lock, HEADER_LOCK, 1, VIOLA_EXCLUSIVE);
    fill_request(viola_state(node), operation, exchange);
    exchange->header_fd = memfd_create("luks header", MFD_CLOEXEC);

    int err = exchange->header_fd < 0 ? -errno : carry_out(node, operation, exchange);
    if (exchange->header_fd >= 0)
        close(exchange->header_fd);
    viola_unlock(node, &lock);
    viola_secret_free(memory);
    return err;
}
