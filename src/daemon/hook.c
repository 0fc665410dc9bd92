/* hook.c: `on-event` runs for one event at a time, in order. */

#include "daemon/daemon.h"
#include "linux/child.h"

#define COMMAND_TIMEOUT (60 * VIOLA_SECOND)

static struct child child;
static uint64_t done_id, given_up_id;
static bool is_running;
static struct wait_queue event_done;

static void run_command(const struct settings *settings, const json_t *event)
{
    json_auto_t *own = json_deep_copy(event);
    const char *more[] = {json_member_text(own, "kind"), json_member_text(own, "node"),
                          json_member_text(own, "state"), json_member_text(own, "text"), NULL};
    struct error error;

    if (child_run(&child, settings->on_event, settings->directory, more, COMMAND_TIMEOUT, &error) <
        0)
        log_warning("on-event: %s", error.text);
}

static void run_commands(void *unused)
{
    for (;;) {
        const json_t *event = event_after(done_id);

        if (!event || !self.graph.checked) {
            events_await(FOREVER);
            continue;
        }

        uint64_t id = json_member_bits(event, "id");
        if (running_settings()->on_event && id > done_id + 1)
            log_warning("on-event: the command is too slow, and has missed %ju events",
                        (uintmax_t)(id - done_id - 1));
        is_running = running_settings()->on_event && id > given_up_id;
        if (is_running)
            run_command(running_settings(), event);
        is_running = false;
        done_id = id;
        wake_all(&event_done);
    }
}

void hook_start(uint64_t last_id)
{
    done_id = last_id;
    fiber_start(run_commands, NULL);
}

void hook_finish(uint64_t last_id, uint64_t deadline)
{
    while (self.graph.checked && event_after(done_id) && wait_until(&event_done, deadline))
        continue;
    given_up_id = last_id;
    /* The kill is repeated, because it misses a command that is still being started. */
    for (int tries = 0; is_running && tries < 10; tries++) {
        child_kill(&child);
        wait_until(&event_done, viola_now() + VIOLA_SECOND / 10);
    }
}
