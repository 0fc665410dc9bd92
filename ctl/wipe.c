/* wipe.c: makes a former member blank. It erases nothing that is not Viola's. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "ctl.h"
#include "linux/linux.h"
#include "runtime/host.h"
#include "scan.h"
#include "store/label/label.h"

#define RUNTIME_MEMORY (16 * MIB)
#define LUKS_HEADER_BYTES (16 * MIB)
#define LUKS_COPIES_BYTES (128 * KIB) /* the header without its key slots */
#define LAST_LUKS_COPY (4 * MIB)      /* a second header lies at a power of two up to here */

struct wiping {
    const char *path;
    json_t *reply;
};

/* What Viola has put at the start of a disk. */
struct holder {
    struct error name;
    uint64_t bytes;
    uint64_t identifying_bytes; /* the first part, by which it is recognised */
};

static int find_holder(const char *path, struct holder *holder, struct error *error)
{
    struct given_disk disk;
    struct label label;
    struct error other;
    int err = disk_open(&disk, path, error);
    bool is_luks = !err && disk_has_own_luks(&disk);
    enum holder_state state = err ? HOLDER_NONE : disk_read_holder(&disk, 0, &label, &other);

    disk_close(&disk);
    if (is_luks) {
        *holder = (struct holder){{"a crypt node"}, LUKS_HEADER_BYTES, LUKS_COPIES_BYTES};
        return 0;
    }
    if (err)
        return err;
    if (state == HOLDER_NONE)
        return FAIL(error, ENOENT, "%s does not start with a Viola label, and is left alone", path);
    if (state == HOLDER_REUSED)
        return FAIL(error, EEXIST, "%s has been reused: it now holds %s, and is left alone", path,
                    other.text);
    *holder = (struct holder){{"a node of a newer Viola"}, JOURNAL_OFFSET, BLOCK_BYTES};
    if (label.seal.version <= FORMAT_VERSION)
        error_format(&holder->name, "the %s '%s'", label.type, label.name);
    return 0;
}

static int zero_durably(struct viola_file *file, struct span span, void *zeroes)
{
    int err = 0;

    for (uint64_t at = span.start; !err && at < span.end; at += MIB)
        err = viola_file_io(
            file, &(struct viola_request){VIOLA_WRITE, 0, at, min_u64(span.end - at, MIB), zeroes});
    return err ? err : viola_file_io(file, &(struct viola_request){.op = VIOLA_FLUSH});
}

/* The journal or the data of a member may hold the header of a crypt that lay above it. Where a
 * second LUKS header can lie, libblkid would take that for the disk's own. */
static int erase_stray_headers(struct viola_file *file, uint64_t size, void *zeroes)
{
    char *block = probe_buffer(BLOCK_BYTES);
    int err = 0;

    for (uint64_t at = MIB; !err && at <= LAST_LUKS_COPY && at + BLOCK_BYTES <= size; at *= 2)
        if (viola_file_io(file, &(struct viola_request){VIOLA_READ, 0, at, BLOCK_BYTES, block}) ==
                0 &&
            memcmp(block, "SKUL\xba\xbe", 6) == 0)
            err = zero_durably(file, span_of(at, BLOCK_BYTES), zeroes);
    free(block);
    return err;
}

/* The disk's start goes last, so a wipe that is cut short can be repeated. */
static int erase(struct viola_file *file, const struct holder *holder, const char *path,
                 struct error *error)
{
    struct viola_file_info info;
    int err = file->operations->info(file, &info, error);

    if (err)
        return err;

    uint64_t first = min_u64(holder->identifying_bytes, info.size);
    const struct span spans[] = {
        {max_u64(align_down(subtract_or_zero(info.size, MIB), BLOCK_BYTES), first), info.size},
        {first, min_u64(holder->bytes, info.size)},
        {0, first}};
    void *zeroes = memset(probe_buffer(MIB), 0, MIB);
    err = erase_stray_headers(file, info.size, zeroes);
    for (size_t i = 0; !err && i < COUNT_OF(spans); i++)
        err = zero_durably(file, spans[i], zeroes);
    free(zeroes);
    return err ? FAIL(error, -err, "cannot wipe %s: %s", path, strerror(-err)) : 0;
}

static int wipe_open_disk(const struct wiping *job, struct viola_file *file, struct error *error)
{
    struct holder holder;
    struct error text;
    int err = find_holder(job->path, &holder, error);

    if (err)
        return err;
    error_format(&text, "%s belongs to %s, which loses it for good. Wipe it?", job->path,
                 holder.name.text);
    if (!confirm(text.text))
        return FAIL(error, ECANCELED, "nothing was written");
    err = erase(file, &holder, job->path, error);
    error_format(&text, "%s belonged to %s, and is blank now", job->path, holder.name.text);
    if (!err)
        reply_print(job->reply, text.text);
    return err;
}

/* The disk is locked as the daemon would lock it, so one that is in use is refused. */
static void wipe(void *argument)
{
    const struct wiping *job = argument;
    struct viola_file *file;
    struct error error;
    int err = host->open_file(&(struct file_options){job->path}, &file, &error);

    if (err == -EWOULDBLOCK)
        error_format(&error, "%s; take it out of the config and run 'violactl apply' first",
                     error.text);
    if (!err) {
        err = wipe_open_disk(job, file, &error);
        viola_file_close(file);
    }
    if (err)
        reply_fail(job->reply, EXIT_FAILED, &error);
}

void run_wipe(const struct invocation *invocation, json_t *reply)
{
    linux_runtime_create(RUNTIME_MEMORY, "", "");
    runtime_run(wipe, &(struct wiping){invocation->arguments[0], reply});
}
