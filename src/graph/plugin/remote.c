/* remote.c: what a remote sink may ask of the engine. */
#include <inttypes.h>
#include <stdio.h>

#include "base/text.h"
#include "graph/core/note.h"
#include "graph/core/ownership.h"
#include "graph/fault/loss.h"
#include "graph/plugin/job.h"
#include "runtime/host.h"

/* A process that was just killed releases its locks within a moment. */
#define LEAST_LOCK_PATIENCE (100 * VIOLA_MILLISECOND)

/* The first page of a remote sink's file in run-dir, which survives the process. */
struct run_file_header {
    uint64_t boot; /* in which the file was created */
    uint64_t has_stray_writes;
};

struct run_file {
    struct shared_file shared;
    struct reserve charge;
    char name[32];
    uint64_t id;
    uint64_t *locks;
    size_t lock_count;
};

static struct run_file_header *header_of(const struct shared_file *file)
{
    return file->memory;
}

static int lock(struct viola_node *node, uint64_t key, bool waits)
{
    struct run_file *file = node->remote.file;
    uint64_t deadline = max_u64(node->graph->lock_deadline, viola_now() + LEAST_LOCK_PATIENCE);

    for (size_t i = 0; i < file->lock_count; i++)
        if (file->locks[i] == key)
            return 0;

    int err = host->lock ? host->lock(key, waits ? deadline : 0, node_reason(node)) : 0;
    if (!err && host->lock)
        *APPEND(file->locks, file->lock_count) = key;
    return err;
}

int viola_lock_remote(struct viola_node *node, uint64_t key)
{
    int err = lock(node, key, !cluster_hooks);

    return cluster_hooks ? 0 : err;
}

uint64_t viola_daemon_id(void)
{
    return hash_number(host->boot, host->run_dir_id);
}

uint64_t viola_lasting_id(const struct viola_node *node)
{
    return node->remote.file->id;
}

static int map(struct shared_file *file, size_t size, struct error *error)
{
    int err = host->map_shared(file, error);

    if (!err && file->size > PAGE_BYTES && header_of(file)->boot == host->boot)
        return 0;
    if (!err)
        host->unmap_shared(file, false);
    else if (err != -ENOENT)
        return err;
    file->size = PAGE_BYTES + align_up(max_u64(size, 1), PAGE_BYTES);
    err = host->map_shared(file, error);
    if (!err)
        header_of(file)->boot = boot_stamp();
    return err;
}

int viola_map_lasting(struct viola_node *node, uint64_t key, size_t *size, void **memory)
{
    struct run_file *file = node->remote.file = must_calloc(1, sizeof(*file));

    snprintf(file->name, sizeof(file->name), "sink-%016" PRIx64, key);
    file->shared.name = file->name;
    file->id = hash_number(viola_daemon_id(), key);

    int err = lock(node, file->id, true);
    if (!err)
        err = map(&file->shared, *size, node_reason(node));
    if (!err && reserve_charge(&file->charge, file->shared.memory, file->shared.size) < 0)
        err = viola_fail(node, ENOMEM, "no room for its buffer; raise 'memory'");
    if (err) {
        viola_unmap_lasting(node, true);
        return err;
    }
    viola_set_stray_writes(node,
                           header_of(&file->shared)->has_stray_writes && !node->accept.is_given);
    *size = file->shared.size - PAGE_BYTES;
    *memory = (char *)file->shared.memory + PAGE_BYTES;
    return 0;
}

static void unmap(const struct viola_node *node, struct shared_file *file, bool keeps)
{
    bool has_stray_writes = header_of(file)->has_stray_writes;

    keeps = keeps && !node->health.is_written_off;
    if (has_stray_writes && !keeps)
        memset((char *)file->memory + PAGE_BYTES, 0, file->size - PAGE_BYTES);
    host->unmap_shared(file, !(keeps || has_stray_writes) || cluster_hooks);
}

void viola_unmap_lasting(struct viola_node *node, bool keeps)
{
    struct run_file *file = node->remote.file;

    if (!file)
        return;
    node->remote.file = NULL;
    reserve_destroy(&file->charge);
    if (file->shared.memory)
        unmap(node, &file->shared, keeps);
    for (size_t i = 0; i < file->lock_count; i++)
        host->unlock(file->locks[i]);
    free(file->locks);
    free(file);
}

struct viola_event *viola_stray_writes_changed(void)
{
    static struct viola_event changed;

    return &changed;
}

void viola_set_stray_writes(struct viola_node *node, bool has_any)
{
    node->remote.has_stray_writes = has_any;
    if (node->remote.file)
        header_of(&node->remote.file->shared)->has_stray_writes = has_any;
    viola_wake(viola_stray_writes_changed());
}

bool viola_has_stray_writes(const struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (viola_has_stray_writes(node->children[i].node))
            return true;
    return node->remote.has_stray_writes;
}

int viola_lose_unflushed(struct viola_node *node)
{
    return node_void_tails_above(node, node_reason(node));
}

/* The token is recorded last, so a crash in between repeats the work. A node that is open has
 * written its own note, which is therefore right. */
int viola_report_epoch_reset(struct viola_node *node, uint64_t token)
{
    if (!cluster_hooks || !token)
        return 0;

    struct note_name name = note_name_of("reset", node->spec->sink_key);
    json_auto_t *note = note_read(name.text);

    if (json_member_bits(note, "token") == token)
        return 0;
    log_warning("%s: etcd may have been restored, so a redundant node above it that lacks a member "
                "waits for the verb 'accept'",
                node->name);
    list_for_each (struct viola_node, above, &node->graph->nodes)
        if (above != node && !node_is_open(above) && node_reaches(above, node) &&
            note_write(above->name, NULL, node_reason(node)) < 0)
            return -EIO;
    return note_write(name.text, json_pack("{s:o}", "token", json_bits(token)), node_reason(node));
}

void viola_set_far_disk(struct viola_node *node, uint64_t name)
{
    node->backing.stable_id = name;
}

void viola_set_replaced(struct viola_node *node)
{
    if (node->health.is_written_off)
        node_schedule_reopen(node, REOPEN_LOST_WRITES);
}

bool viola_is_remote(const struct viola_child *child)
{
    return child->node && node_is_remote(child->node);
}
