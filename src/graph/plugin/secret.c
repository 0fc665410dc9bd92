/* secret.c: keeps secrets in guarded memory, and reads them from files and the keyring. */
#include <fcntl.h>
#include <sodium.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/fs.h"
#include "base/key_file.h"
#include "base/locked_memory.h"
#include "graph/core/graph.h"
#include "graph/plugin/job.h"
#include "runtime/runtime.h"

#define LARGEST_KEY_FILE (8 * MIB)
#define LARGEST_KEPT 4096

struct viola_secret *viola_secret_new(size_t length)
{
    struct viola_secret *secret = must_calloc(1, sizeof(*secret));
    int started = sodium_init();
    size_t size = align_up(length + 1, 16);

    forbid_core_dumps();
    secret->length = length;
    secret->bytes = must_have(started < 0 ? NULL : sodium_malloc(size));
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

/* Sets the error's text only if the path can never hold a key. */
static int read_key_file(void *context, struct error *error)
{
    struct reading *reading = context;

    if (key_file_check(reading->path, error) < 0)
        return -EINVAL;

    AUTO_CLOSE int fd = open(reading->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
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
    return count < 0 ? -errno : 0;
}

int viola_secret_read(struct viola_node *node, const char *path, struct viola_secret **secret)
{
    struct reading reading = {path, viola_secret_new(2048)};
    struct error refusal = {""};
    int err = offload_call(read_key_file, &reading, &refusal);
    size_t length = reading.secret->length;

    *secret = !err && length && length <= LARGEST_KEY_FILE ? reading.secret : NULL;
    if (*secret)
        return 0;
    viola_secret_free(reading.secret);
    if (*refusal.text)
        return viola_fail(node, -VIOLA_LOCKED, "%s", refusal.text);
    return viola_fail(node, -VIOLA_LOCKED, "cannot use the key file %s: %s", path,
                      err      ? strerror(-err)
                      : length ? "it is over the limit of 8 MiB"
                               : "it is empty");
}

int viola_secret_check_file(struct viola_node *node, const char *path)
{
    return host->check_key_file ? host->check_key_file(path, node_reason(node)) : 0;
}

bool viola_is_encrypted(const struct viola_node *node)
{
    return node->spec->protection.hides;
}

bool viola_allows_weaker(const struct viola_node *node)
{
    return node->spec->config->allow_weaker;
}

const struct viola_secret *viola_secret_offered(struct viola_node *node)
{
    return node->secrets.offered;
}

bool viola_is_one_of_several(const struct viola_node *node)
{
    return node->secrets.is_one_of_several;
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

static struct viola_secret *copy_of(const struct viola_secret *secret)
{
    struct viola_secret *copy = viola_secret_new(secret->length);

    memcpy(copy->bytes, secret->bytes, secret->length);
    return copy;
}

static void keep_next(struct viola_node *node)
{
    struct viola_secret *old = node->secrets.kept, *next = node->secrets.next;

    node->secrets.kept = next;
    node->secrets.next = NULL;
    node->before.was_closed = false;

    struct viola_secret *kept = next ? copy_of(next) : NULL;
    if (old || next)
        host->keep_secret(node->name, kept ? kept->bytes : NULL, kept ? kept->length : 0);
    viola_secret_free(kept);
    viola_secret_free(old);
}

/* A node that stays locked has no use for the secret that it kept. */
void graph_keep_secrets(struct graph *graph)
{
    list_for_each (struct viola_node, node, &graph->nodes)
        if (node_is_open(node) ? node->before.was_closed : node_condition(node) == NODE_LOCKED)
            keep_next(node);
}

void viola_secret_keep(struct viola_node *node, const struct viola_secret *secret)
{
    viola_secret_free(node->secrets.next);
    node->secrets.next = secret->length <= LARGEST_KEPT ? copy_of(secret) : NULL;
    if (node_is_open(node) && !node->before.was_closed)
        keep_next(node);
}

struct viola_secret *viola_secret_recall(struct viola_node *node)
{
    if (!node->secrets.kept) {
        struct viola_secret *found = viola_secret_new(LARGEST_KEPT);

        found->length = host->recall_secret(node->name, found->bytes, found->length);
        node->secrets.kept = found->length ? copy_of(found) : NULL;
        viola_secret_free(found);
    }
    return node->secrets.kept ? copy_of(node->secrets.kept) : NULL;
}

struct viola_secret *viola_secret_recall_peer(struct viola_node *node,
                                              const struct viola_section *section)
{
    const struct viola_node *peer = graph_find_node(node->graph, viola_section_name(section));

    if (!peer || !node_is_open(peer) || peer->layer != node->layer)
        return NULL;

    const struct viola_secret *secret =
        peer->secrets.next ? peer->secrets.next : peer->secrets.kept;
    return secret ? copy_of(secret) : NULL;
}
