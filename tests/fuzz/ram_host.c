/* ram_host.c: the host of the targets that open images. */
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "base/log.h"
#include "fuzz.h"
#include "runtime/runtime.h"

#define LONGEST_RUN (3600 * VIOLA_SECOND)

struct ram_disk ram_disk;

static uint64_t clock_ns, deadline, random_state;

static uint64_t now(void)
{
    return clock_ns;
}

static uint64_t next_random(void)
{
    return split_mix(&random_state);
}

static void pass_time(uint64_t timeout)
{
    if (timeout > deadline - clock_ns)
        log_fatal("it hangs");
    clock_ns += timeout;
}

static void offload(void (*work)(void *context), void *context)
{
    work(context);
}

static int disk_io(struct viola_file *file, const struct viola_request *request)
{
    uint8_t *bytes = ram_disk.bytes + request->offset;
    bool writes = request->op == VIOLA_WRITE || request->op == VIOLA_ZERO;

    viola_sleep(VIOLA_MILLISECOND);
    if (request->op == VIOLA_READ)
        memcpy(request->data, bytes, request->length);
    if (request->op == VIOLA_WRITE)
        memcpy(bytes, request->data, request->length);
    if (request->op == VIOLA_ZERO)
        memset(bytes, 0, request->length);
    for (uint64_t block = request->offset / PAGE_BYTES;
         writes && block * PAGE_BYTES < request->offset + request->length; block++)
        ram_disk.is_written[block] = true;
    return 0;
}

static int disk_info(struct viola_file *file, struct viola_file_info *info, struct error *error)
{
    *info = (struct viola_file_info){IMAGE_BYTES, 512, 512, .is_direct = true};
    return 0;
}

static void disk_close(struct viola_file *file)
{
}

static int open_disk(const struct file_options *options, struct viola_file **file,
                     struct error *error)
{
    static const struct file_operations operations = {disk_io, disk_info, NULL, disk_close};
    static struct viola_file disk = {&operations};

    *file = &disk;
    return 0;
}

static struct backing find_backing(const char *path)
{
    return (struct backing){true, 1, {0, UINT64_MAX}, 1};
}

static int map_shared(struct shared_file *shared, struct error *error)
{
    shared->memory = shared->size ? map_lazily(shared->size) : NULL;
    return shared->memory ? 0 : -ENOENT;
}

static void unmap_shared(struct shared_file *shared, bool removes)
{
    munmap(shared->memory, shared->size);
    shared->memory = NULL;
}

static char *load_note(const char *name)
{
    return NULL;
}

static int save_note(const char *name, const char *text, struct error *error)
{
    return 0;
}

static bool name_signature(const struct disk_ends *ends, struct error *name)
{
    return false;
}

void ram_host_run(void (*main)(void *argument), void *argument, uint64_t seed)
{
    static const struct host ram_host = {.boot = 1,
                                         .now = now,
                                         .wall_time = now,
                                         .random = next_random,
                                         .poll = pass_time,
                                         .offload = offload,
                                         .backing_of = find_backing,
                                         .open_file = open_disk,
                                         .map_shared = map_shared,
                                         .unmap_shared = unmap_shared,
                                         .load_note = load_note,
                                         .save_note = save_note,
                                         .name_signature = name_signature};

    if (!host)
        runtime_create(&ram_host, 64 * MIB, MOST_FIBERS);
    deadline = clock_ns + LONGEST_RUN;
    random_state = seed;
    runtime_run(main, argument);
}
