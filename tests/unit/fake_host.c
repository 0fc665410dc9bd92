/* fake_host.c: the second implementation of struct host. */
#include "fake_host.h"

#include <stdlib.h>
#include <string.h>

#include "base/log.h"

struct fake_disk fake_disk;

static uint64_t clock_ns, first_seed, random_state;

void fake_seed(uint64_t seed)
{
    first_seed = random_state = seed;
}

uint64_t fake_random(uint64_t bound)
{
    random_state = random_state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    return (random_state >> 24) % bound;
}

void fake_fail(const char *file, int line, const char *condition)
{
    log_fatal("%s:%d: %s is false (seed %llu)", file, line, condition,
              (unsigned long long)first_seed);
}

static uint64_t fake_now(void)
{
    return clock_ns;
}

static void fake_poll(uint64_t timeout)
{
    CHECK(timeout != FOREVER); /* or every fiber waits for another */
    clock_ns += timeout;
}

static void fake_offload(void (*work)(void *context), void *context)
{
    viola_sleep(fake_random(100));
    work(context);
}

static int flush_disk(void)
{
    int err = fake_disk.next_flush_error;

    fake_disk.next_flush_error = 0;
    fake_disk.flushes++;
    if (!err)
        memcpy(fake_disk.durable, fake_disk.bytes, fake_disk.size);
    viola_sleep(1000);
    return err;
}

static int disk_io(struct viola_file *file, const struct viola_request *request)
{
    if (request->op == VIOLA_FLUSH)
        return flush_disk();
    if (request->op == VIOLA_READ && fake_disk.next_read_error) {
        int err = fake_disk.next_read_error;

        fake_disk.next_read_error = 0;
        return err;
    }

    uint8_t *bytes = fake_disk.bytes + request->offset;
    uint64_t end = request->offset + request->length;
    CHECK(request->length && end <= fake_disk.size && request->offset % fake_disk.alignment == 0);
    CHECK(end == fake_disk.size || end % fake_disk.alignment == 0);
    viola_sleep(fake_random(100));
    if (request->op == VIOLA_READ || request->op == VIOLA_WRITE)
        CHECK((uintptr_t)request->data % fake_disk.alignment == 0);
    if (request->op == VIOLA_READ)
        memcpy(request->data, bytes, request->length);
    if (request->op == VIOLA_WRITE)
        memcpy(bytes, request->data, request->length);
    if (request->op == VIOLA_ZERO)
        memset(bytes, 0, request->length);
    if (request->op == VIOLA_EXTENTS) {
        uint64_t length = min_u64(request->length, fake_disk.alignment);
        bool is_zero = !bytes[0] && memcmp(bytes, bytes + 1, length - 1) == 0;

        viola_extent_add(request, length, is_zero ? VIOLA_EXTENT_ZERO : 0);
    }
    viola_sleep(fake_random(100));
    return 0;
}

static int disk_info(struct viola_file *file, struct viola_file_info *info, struct error *error)
{
    *info = (struct viola_file_info){fake_disk.size, fake_disk.alignment, 512, .is_direct = true};
    return 0;
}

static void disk_close(struct viola_file *file)
{
}

void fake_disk_reset(uint64_t size, uint32_t alignment)
{
    static const struct file_operations operations = {disk_io, disk_info, NULL, disk_close};

    free(fake_disk.bytes);
    free(fake_disk.durable);
    fake_disk = (struct fake_disk){
        {&operations}, must_calloc(size, 1), must_calloc(size, 1), size, alignment};
}

static int open_disk(const struct file_options *options, struct viola_file **file,
                     struct error *error)
{
    *file = &fake_disk.file;
    return 0;
}

static int discard_note(const char *name, const char *text, struct error *error)
{
    return 0;
}

void fake_run(fiber_entry *main, void *argument)
{
    static const struct host fake_host = {.now = fake_now,
                                          .poll = fake_poll,
                                          .offload = fake_offload,
                                          .open_file = open_disk,
                                          .save_note = discard_note,
                                          .backing_of = backing_of};

    if (!host)
        runtime_create(&fake_host, FAKE_MEMORY, MOST_FIBERS);
    runtime_run(main, argument);
}
