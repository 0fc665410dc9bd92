/* run.c: starts a pipeline, and takes chunks from its last stage. */
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "view.h"

#define STOP_CHECK_INTERVAL (50 * VIOLA_MILLISECOND)

struct run *run_create(struct file *file, bool is_charged)
{
    struct run *run = calloc(1, sizeof(*run));

    if (!run) {
        viola_refund_memory(is_charged ? RUN_BYTES : 0);
        return NULL;
    }
    *run = (struct run){.file = file,
                        .holders = 1,
                        .stage_count = file->recipe->stage_count,
                        .is_busy = true,
                        .is_charged = is_charged,
                        .progress_at = viola_now(),
                        .feed_offset = UNKNOWN_SIZE,
                        .intake = {.expected = UNKNOWN_SIZE, .size = UNKNOWN_SIZE}};
    file->view->runs++;
    class_add_run(file->recipe->class, run);
    return run;
}

static char *map_ring(int fd, int protection)
{
    char *ring = mmap(NULL, RING_BYTES, protection, MAP_SHARED, fd, 0);

    return ring == MAP_FAILED ? NULL : ring;
}

static int create_rings(struct run *run, int *fds, struct reason *reason)
{
    for (size_t i = 0; i <= run->stage_count; i++)
        if ((fds[i] = memfd_create("viola-ring", MFD_CLOEXEC)) < 0 ||
            ftruncate(fds[i], RING_BYTES) < 0)
            return explain(reason, -ENOMEM, "cannot create shared memory: %m");
    run->first_ring = map_ring(fds[0], PROT_READ | PROT_WRITE);
    run->last_ring = map_ring(fds[run->stage_count], PROT_READ);
    return run->first_ring && run->last_ring
               ? 0
               : explain(reason, -ENOMEM, "cannot map shared memory: %m");
}

static int start_stage(struct run *run, size_t index, const int *fds, struct reason *reason)
{
    const struct file *file = run->file;
    const struct limits *limits = &file->recipe->class->limits;
    struct start start = {.memory = limits->memory,
                          .largest_output = file->facts.size + limits->max_growth,
                          .input_size = index ? index_size(file, index - 1) : file->facts.size,
                          .identity = mix(file->identity, index)};

    run->relays[index].run = run;
    return stage_start(&file->recipe->stages[index], &run->relays[index].worker, fds + index, start,
                       reason);
}

/* The relays start last, since each may send to any worker. */
static void start(struct run *run)
{
    int fds[MOST_STAGES + 1];
    struct reason reason;

    for (size_t i = 0; i < VIOLA_COUNT_OF(fds); i++)
        fds[i] = -1;

    int err = create_rings(run, fds, &reason);
    for (size_t i = 0; !err && i < run->stage_count; i++)
        err = start_stage(run, i, fds, &reason);
    for (size_t i = 0; i < VIOLA_COUNT_OF(fds) && fds[i] >= 0; i++)
        close(fds[i]);
    if (err) {
        run_stop(run, -EIO);
        file_fail(run->file, reason.text, false);
    }
    for (size_t i = 0; i < run->stage_count && run->relays[i].worker.pid; i++) {
        run->holders++;
        viola_spawn(NULL, relay_run, &run->relays[i]);
    }
    run->holders++;
    viola_spawn(NULL, feeder_run, run);
    run->has_started = true;
}

static void seek(struct run *run, uint64_t offset)
{
    for (size_t i = 0; i <= run->stage_count; i++)
        run->rings[i].furthest = 0;
    run->intake.expected = offset;
    relay_upstream(run, run->stage_count, &(struct message){MESSAGE_SEEK, .offset = offset});
}

/* A chunk must match the known size, or a reader would see old bytes of the cache. */
static bool is_as_before(const struct run *run, const struct message *chunk)
{
    uint64_t size = run->file->size;

    return size == UNKNOWN_SIZE ||
           (chunk->offset <= size && chunk->length == viola_min(CHUNK_BYTES, size - chunk->offset));
}

/* Caches the next chunk that has arrived, and returns whether it is the wanted chunk. */
static bool take_chunk(struct run *run, uint64_t wanted)
{
    const struct message chunk = run->arrived[run->intake.received % RING_SLOTS];
    size_t slot;
    bool is_expected = intake_take(&run->intake, &chunk, &slot);

    if (!is_as_before(run, &chunk)) {
        run_fail(run, run->stage_count - 1, "its output is not the same as before");
        return false;
    }
    if (is_expected &&
        !cache_put(run->file, chunk.offset, run->last_ring + slot * CHUNK_BYTES, chunk.length))
        run_stop(run, -ENOMEM);
    run->file->view->generated += chunk.length;
    relay_upstream(run, run->stage_count, &(struct message){MESSAGE_FREE});
    return is_expected && chunk.offset == wanted;
}

int run_generate(struct run *run, uint64_t offset, struct viola_job *job)
{
    struct intake *intake = &run->intake;
    uint64_t size = run->file->size;

    if (!run->has_started)
        start(run);
    run->sought = offset;
    if (offset < intake->size && intake_must_seek(intake, offset))
        seek(run, offset);
    while (!run->is_stopped && offset < intake->size) {
        if (viola_job_must_stop(job))
            return -ECANCELED;
        if (job)
            viola_job_report(job, run->rings[0].furthest * CHUNK_BYTES, run->file->facts.size);
        if (intake->received == run->rings[run->stage_count].sent)
            viola_wait(&run->delivered, job ? viola_now() + STOP_CHECK_INTERVAL : VIOLA_FOREVER);
        else if (take_chunk(run, offset))
            return run->err;
    }
    if (size != UNKNOWN_SIZE && intake->size != size)
        run_fail(run, run->stage_count - 1, "its output is not the same as before");
    return run->err;
}

void run_release(struct run *run)
{
    run->is_busy = false;
    run->used_at = viola_now();
    viola_wake(&run->file->recipe->class->changed);
    run_unref(run);
}
