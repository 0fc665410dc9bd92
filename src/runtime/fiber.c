/* fiber.c: stacks and the run queue. Fibers only ever switch to and from the loop. */
#include "runtime/fiber.h"

#include <assert.h>
#include <sys/mman.h>

#include "base/locked_memory.h"
#include "base/log.h"
#include "runtime/activity.h"
#include "runtime/context.h"

/* Only touched pages take memory, and only the deepest graphs touch more than the budget. */
#define STACK_BYTES (8 * FIBER_STACK_BYTES)
/* Wide enough that a plugin's large frame cannot step over it. */
#define GUARD_BYTES (256 * KIB)

struct fiber {
    struct link link, unpooled_link;
    struct context context;
    fiber_entry *entry;
    void *argument;
    char *stack;
    struct activity activity; /* while it does not run */
    bool is_pooled, is_ready, has_ended, is_resident, is_lean;
};

static struct context loop;
static struct fiber *running;
static struct list ready;
static struct list unpooled; /* unpooled fibers; a parked fiber may have no other reference */
static bool keeps_resident;

static struct {
    struct fiber *fibers;
    size_t count, available;
    struct list unused;
} pool;

static char *map_stack(void)
{
    char *memory = map_lazily(GUARD_BYTES + STACK_BYTES);

    if (!memory || mprotect(memory, GUARD_BYTES, PROT_NONE) < 0)
        log_fatal("cannot map a stack: %m");
    return memory + GUARD_BYTES;
}

void fiber_pool_create(size_t count)
{
    pool.fibers = must_calloc(count, sizeof(*pool.fibers));
    pool.count = pool.available = count;
    for (size_t i = 0; i < count; i++) {
        pool.fibers[i] = (struct fiber){.stack = map_stack(), .is_pooled = true};
        list_append(&pool.unused, &pool.fibers[i].link);
    }
}

size_t fiber_pool_available(void)
{
    return pool.available;
}

void fiber_pool_shrink(void)
{
    list_for_each (struct fiber, fiber, &pool.unused) {
        if (fiber->is_resident)
            memory_give_back(fiber->stack, STACK_BYTES);
        fiber->is_resident = false;
    }
}

void fiber_populate(const struct fiber *fiber)
{
    madvise(fiber->stack + STACK_BYTES - FIBER_STACK_BYTES, FIBER_STACK_BYTES, MADV_POPULATE_WRITE);
}

void fiber_pool_populate(void)
{
    for (size_t i = 0; i < pool.count; i++)
        fiber_populate(&pool.fibers[i]);
}

void fiber_keep_resident(bool is_kept)
{
    keeps_resident = is_kept;
    for (struct link *link = unpooled.first; link && is_kept; link = link->next)
        if (!CONTAINER_OF(link, struct fiber, unpooled_link)->is_lean)
            fiber_populate(CONTAINER_OF(link, struct fiber, unpooled_link));
}

static void fiber_main(void)
{
    context_enter(&loop);
    running->entry(running->argument);
    running->has_ended = true;
    context_leave(&running->context, &loop);
}

static void launch(struct fiber *fiber, fiber_entry *entry, void *argument, size_t stack_size)
{
    fiber->entry = entry;
    fiber->argument = argument;
    fiber->activity = (struct activity){0};
    fiber->has_ended = false;
    fiber->is_resident = true;
    context_init(&fiber->context, fiber->stack, stack_size, fiber_main);
    fiber_wake(fiber);
}

struct fiber *fiber_spawn(fiber_entry *entry, void *argument)
{
    struct fiber *fiber = list_first(&pool.unused, struct fiber);

    assert(fiber);
    list_remove(&pool.unused, &fiber->link);
    pool.available--;
    /* Staggered, so that the tops of the stacks do not all compete for the same cache sets. */
    launch(fiber, entry, argument, STACK_BYTES - (size_t)(fiber - pool.fibers) % 8 * 320);
    return fiber;
}

struct fiber *fiber_start_lean(fiber_entry *entry, void *argument)
{
    struct fiber *fiber = must_calloc(1, sizeof(*fiber));

    fiber->is_lean = true;
    fiber->stack = map_stack();
    context_show_stack(fiber->stack, STACK_BYTES, true);
    list_append(&unpooled, &fiber->unpooled_link);
    launch(fiber, entry, argument, STACK_BYTES);
    return fiber;
}

struct fiber *fiber_start(fiber_entry *entry, void *argument)
{
    struct fiber *fiber = fiber_start_lean(entry, argument);

    fiber->is_lean = false;
    if (keeps_resident)
        fiber_populate(fiber);
    return fiber;
}

void fiber_inherit_activity(struct fiber *fiber)
{
    fiber->activity = thread_activity;
}

static void retire(struct fiber *fiber)
{
    if (fiber->is_ready)
        list_remove(&ready, &fiber->link);
    fiber->is_ready = false;
    if (fiber->is_pooled) {
        list_prepend(&pool.unused, &fiber->link);
        pool.available++;
    } else {
        list_remove(&unpooled, &fiber->unpooled_link);
        context_show_stack(fiber->stack, STACK_BYTES, false);
        munmap(fiber->stack - GUARD_BYTES, GUARD_BYTES + STACK_BYTES);
        free(fiber);
    }
}

struct fiber *fiber_self(void)
{
    return running;
}

void fiber_park(void)
{
    if (!running)
        log_fatal("a call that waits was made where waiting is not allowed");
    context_switch(&running->context, &loop);
}

void fiber_wake(struct fiber *fiber)
{
    if (fiber->is_ready)
        return;
    fiber->is_ready = true;
    list_append(&ready, &fiber->link);
}

bool fiber_run_ready(void)
{
    static unsigned turn;
    bool any = !list_is_empty(&ready);

    while ((running = list_first(&ready, struct fiber))) {
        list_remove(&ready, &running->link);
        running->is_ready = false;
        atomic_store_explicit(&running_turn, ++turn, memory_order_relaxed);
        activity_swap(running->activity);
        context_switch(&loop, &running->context);
        running->activity = activity_swap((struct activity){0});
        if (running->has_ended)
            retire(running);
    }
    return any;
}
