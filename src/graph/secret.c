/* secret.c: secrets in libsodium's memory, and where they come from. */
#include <fcntl.h>
#include <sodium.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/fs.h"
#include "graph/job.h"
#include "runtime/host.h"

#define LARGEST_KEY_FILE (8 * MIB)
#define LARGEST_KEPT 4096

static void empty_core_dumps(void)
{
    int fd = open("/proc/self/coredump_filter", O_WRONLY | O_CLOEXEC);

    if (fd < 0 || write_all(fd, "0", 1) < 0)
        log_warning("cannot keep keys out of core dumps: %m");
    if (fd >= 0)
        close(fd);
}

struct viola_secret *viola_secret_new(size_t length)
{
    struct viola_secret *secret = must_calloc(1, sizeof(*secret));
    int started = sodium_init();
    size_t size = align_up(length + 1, 16);

    if (started == 0)
        empty_core_dumps();
    secret->length = length;
    secret->bytes = started < 0 ? NULL : sodium_malloc(size);
    if (!secret->bytes)
        log_fatal("out of memory");
    memset(secret->bytes, 0, size);
    return secret;
}

void viola_secret_free(struct viola_secret *secret)
{
    if (secret)
        sodium_free(secret->bytes);
    free(secret);
}

struct reading {
    const char *path;
    struct viola_secret *secret;
    int code;
};

static void make_room(struct reading *reading, size_t *room)
{
    struct viola_secret *old = reading->secret;

    *room = min_u64(*room * 64, LARGEST_KEY_FILE + 1);
    reading->secret = viola_secret_new(*room);
    reading->secret->length = old->length;
    memcpy(reading->secret->bytes, old->bytes, old->length);
    viola_secret_free(old);
}

/* A pipe without a writer must not hang the open. */
static void read_key_file(void *context)
{
    struct reading *reading = context;
    int fd = open(reading->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    size_t room = reading->secret->length;
    ssize_t count = fd < 0 ? -1 : 1;

    reading->secret->length = 0;
    while (count > 0 && reading->secret->length <= LARGEST_KEY_FILE) {
        if (reading->secret->length == room)
            make_room(reading, &room);
        count = read(fd, reading->secret->bytes + reading->secret->length,
                     room - reading->secret->length);
        reading->secret->length += count > 0 ? (size_t)count : 0;
    }
    reading->code = count < 0 ? errno : 0;
    if (fd >= 0)
        close(fd);
}

int viola_secret_read(struct viola_node *node, const char *path, struct viola_secret **secret)
{
    struct reading reading = {path, viola_secret_new(2048)};

    viola_offload(read_key_file, &reading);
    size_t length = reading.secret->length;
    *secret = !reading.code && length && length <= LARGEST_KEY_FILE ? reading.secret : NULL;
    if (*secret)
        return 0;
    viola_secret_free(reading.secret);
    return viola_fail(node, -VIOLA_LOCKED, "cannot use the key file %s: %s", path,
                      reading.code ? strerror(reading.code)
                      : length     ? "it is over the limit of 8 MiB"
                                   : "it is empty");
}

const struct viola_secret *viola_secret_offered(struct viola_node *node)
{
    return node->offered_secret;
}

int viola_secret_ask(struct viola_job *job, bool is_new, const struct viola_secret **secret)
{
    *secret = job->call ? job->call->secret : NULL;
    if (*secret)
        return 0;
    if (job->call)
        job->call->asks = is_new ? "new passphrase" : "passphrase";
    return viola_fail(job->node, EINVAL, "it needs a passphrase");
}

void viola_secret_keep(struct viola_node *node, const struct viola_secret *secret)
{
    if (secret->length <= LARGEST_KEPT)
        host->keep_secret(node->name, secret->bytes, secret->length);
    node->has_kept_secret = true;
}

struct viola_secret *viola_secret_recall(struct viola_node *node)
{
    struct viola_secret *secret = viola_secret_new(LARGEST_KEPT);

    secret->length = host->recall_secret(node->name, secret->bytes, secret->length);
    node->has_kept_secret |= secret->length > 0;
    if (secret->length)
        return secret;
    viola_secret_free(secret);
    return NULL;
}
