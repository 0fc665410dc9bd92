/* wipe.c: makes a former member blank. It erases nothing that is not Viola's. */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "ctl.h"
#include "linux/linux.h"
#include "runtime/host.h"
#include "scan.h"
#include "store/label/label.h"

#define RUNTIME_MEMORY (16 * MIB)

struct wiping {
    const char *path;
    json_t *reply;
};

static int find_label(const char *path, struct label *label, struct error *error)
{
    struct given_disk disk;
    struct error other;
    int err = disk_open(&disk, path, error);
    enum holder_state state = err ? HOLDER_NONE : disk_read_holder(&disk, 0, label, &other);

    disk_close(&disk);
    if (!err && state == HOLDER_NONE)
        return FAIL(error, ENOENT, "%s does not start with a Viola label, and is left alone", path);
    if (state == HOLDER_REUSED)
        return FAIL(error, EEXIST, "%s has been reused: it now holds %s, and is left alone", path,
                    other.text);
    return err;
}

/* The first label goes last, so a wipe that is cut short can be repeated. */
static int erase(struct viola_file *file, const char *path, struct error *error)
{
    struct viola_file_info info;
    int err = file->operations->info(file, &info, error);

    if (err)
        return err;

    const struct span spans[] = {
        {max_u64(align_down(subtract_or_zero(info.size, MIB), BLOCK_BYTES), BLOCK_BYTES),
         info.size},
        {BLOCK_BYTES, min_u64(JOURNAL_OFFSET, info.size)},
        {0, BLOCK_BYTES}};
    void *zeroes = memset(probe_buffer(JOURNAL_OFFSET), 0, JOURNAL_OFFSET);
    for (size_t i = 0; !err && i < COUNT_OF(spans); i++) {
        err = viola_file_io(file, &(struct viola_request){VIOLA_WRITE, 0, spans[i].start,
                                                          spans[i].end - spans[i].start, zeroes});
        if (!err)
            err = viola_file_io(file, &(struct viola_request){.op = VIOLA_FLUSH});
    }
    free(zeroes);
    return err ? FAIL(error, -err, "cannot wipe %s: %s", path, strerror(-err)) : 0;
}

static int wipe_open_disk(const struct wiping *job, struct viola_file *file, struct error *error)
{
    struct label label;
    struct error owner, text;
    int err = find_label(job->path, &label, error);

    if (err)
        return err;
    if (label.seal.version > FORMAT_VERSION)
        error_format(&owner, "a node of a newer Viola");
    else
        error_format(&owner, "the %s '%s'", label.type, label.name);
    error_format(&text, "%s belongs to %s, which loses it for good. Wipe it?", job->path,
                 owner.text);
    if (!confirm(text.text))
        return FAIL(error, ECANCELED, "nothing was written");
    err = erase(file, job->path, error);
    error_format(&text, "%s belonged to %s, and is blank now", job->path, owner.text);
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
