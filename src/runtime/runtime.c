/*
 * runtime.c: run what is ready, then make one call that submits all I/O and reaps what has ended.
 *
 * Buffers get half of `memory`, metadata a quarter and fibers an eighth. The rest is for
 * connections.
 */
#include "runtime/runtime.h"

#include "base/text.h"
#include "runtime/buffer.h"

#define QUIET_BEFORE_SHRINKING VIOLA_SECOND

const struct host *host;

struct main_call {
    fiber_entry *entry;
    void *argument;
    bool has_returned;
};

void runtime_create(const struct host *chosen_host, uint64_t memory, size_t most_fibers)
{
    host = chosen_host;
    buffer_pool_create(memory / 2);
    fiber_pool_create(clamp_u64(memory / 8 / FIBER_STACK_BYTES, FEWEST_FIBERS, most_fibers));
}

static void call_main(void *argument)
{
    struct main_call *call = argument;

    call->entry(call->argument);
    call->has_returned = true;
}

void runtime_run(fiber_entry *main, void *argument)
{
    struct main_call call = {.entry = main, .argument = argument};
    uint64_t shrink_at = FOREVER;

    fiber_start(call_main, &call);
    for (;;) {
        bool was_busy = fiber_run_ready();
        uint64_t now = viola_now();

        if (call.has_returned)
            return;
        if (was_busy) {
            shrink_at = now + QUIET_BEFORE_SHRINKING;
        } else if (now >= shrink_at) {
            buffer_pool_shrink();
            fiber_pool_shrink();
            shrink_at = FOREVER;
        }
        host->poll(min_u64(timers_timeout(), shrink_at == FOREVER ? FOREVER : shrink_at - now));
        timers_fire();
    }
}

uint64_t viola_now(void)
{
    return host->now();
}

void viola_offload(void (*work)(void *context), void *context)
{
    host->offload(work, context);
}

struct blocking_call {
    blocking_work *work;
    void *context;
    int result;
    struct error error;
};

static void make_call(void *context)
{
    struct blocking_call *call = context;

    call->result = call->work(call->context, &call->error);
}

int offload_call(blocking_work *work, void *context, struct error *error)
{
    struct blocking_call call = {work, context};

    viola_offload(make_call, &call);
    if (error && *call.error.text)
        *error = call.error;
    return call.result;
}

uint64_t viola_wall_time(void)
{
    return host->wall_time();
}

uint64_t viola_random(void)
{
    return host->random();
}

uint64_t viola_hash(uint64_t hash, const void *data, size_t length)
{
    return hash_bytes(hash, data, length);
}
