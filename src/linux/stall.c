/* stall.c: notices disk calls that do not end. The watcher sleeps while no call is in flight. */
#include "linux/stall.h"

#include "linux/linux.h"

#define TICK (100 * VIOLA_MILLISECOND)
#define STALLED_TICKS 3

static struct list calls; /* oldest first */
static uint64_t tick;
static struct wait_queue call_begun, call_ended;

void stall_watch_enter(struct disk_call_record *record, const char *path, int fd)
{
    *record = (struct disk_call_record){.path = path, .fd = fd, .tick = tick};
    list_append(&calls, &record->link);
    wake_all(&call_begun);
}

void stall_watch_leave(struct disk_call_record *record)
{
    list_remove(&calls, &record->link);
    wake_all(&call_ended);
}

static const struct disk_call_record *call_begun_before(uint64_t limit)
{
    const struct disk_call_record *oldest = list_first(&calls, struct disk_call_record);

    return oldest && oldest->tick < limit ? oldest : NULL;
}

static void watch(void *unused)
{
    for (;;) {
        if (list_is_empty(&calls))
            wait_on(&call_begun);
        viola_sleep(TICK);

        const struct disk_call_record *stalled =
            call_begun_before(subtract_or_zero(++tick, STALLED_TICKS - 1));
        if (stalled)
            closer_request(stalled->fd);
        else
            closer_dismiss(false);
    }
}

void stall_watch_start(void)
{
    closer_prepare();
    fiber_start(watch, NULL);
}

const char *stall_find(uint64_t deadline)
{
    for (uint64_t limit = ++tick;;) {
        const struct disk_call_record *call = call_begun_before(limit);
        const char *path = call ? call->path : unanswered_path();

        if (!path || viola_now() >= deadline)
            return path;
        /* A path lookup ends on a thread of its own, which wakes nobody. */
        wait_until(&call_ended, min_u64(deadline, viola_now() + TICK));
    }
}
