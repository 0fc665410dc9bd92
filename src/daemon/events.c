/*
 * events.c: the recent events. Their file has one line of JSON for each event, and is rewritten
 * when it reaches twice MOST_EVENTS lines.
 */
#include <fcntl.h>
#include <time.h>

#include "base/fs.h"
#include "daemon/daemon.h"

#define MOST_EVENTS 1000
#define LARGEST_FILE (8 * MIB)
#define FOLLOW_ROUND (2 * VIOLA_SECOND)
#define GRACE (200 * VIOLA_MILLISECOND)

static struct {
    json_t *kept;
    uint64_t last_id, saved_id, lines_in_file;
    char *path;
    struct wait_queue added, saved;
} events;

static void keep(json_t *event)
{
    if (json_array_size(events.kept) == MOST_EVENTS)
        json_array_remove(events.kept, 0);
    events.last_id = json_member_bits(event, "id");
    json_array_append_new(events.kept, event);
}

static void load(void *unused)
{
    AUTO_FREE char *text = NULL;
    char *rest = NULL;
    size_t length;

    read_file(events.path, LARGEST_FILE, &text, &length);
    for (char *line = text ? strtok_r(text, "\n", &rest) : NULL; line;
         line = strtok_r(NULL, "\n", &rest)) {
        json_t *event = json_loads(line, 0, NULL);

        if (json_member_bits(event, "id") > events.last_id &&
            json_unpack(event, "{s:s, s:s, s:s, s:s, s:s}", "time", &(char *){NULL}, "kind",
                        &(char *){NULL}, "node", &(char *){NULL}, "state", &(char *){NULL}, "text",
                        &(char *){NULL}) == 0)
            keep(event);
        else
            json_decref(event);
    }
}

struct saving {
    char *text;
    size_t length;
    bool replaces;
};

static void write_lines(void *context)
{
    const struct saving *saving = context;
    AUTO_CLOSE int fd = saving->replaces ? -1 : open(events.path, O_WRONLY | O_APPEND | O_CLOEXEC);

    if (saving->replaces)
        replace_file(events.path, saving->text, false, &(struct error){""});
    if (fd >= 0)
        write_all(fd, saving->text, saving->length);
}

/* The first save rewrites the whole file, because a crash may have cut its last line short. */
static void save(void *unused)
{
    for (;;) {
        while (events.saved_id == events.last_id)
            wait_on(&events.added);

        struct saving saving = {.replaces = !events.lines_in_file ||
                                            events.lines_in_file >= 2 * MOST_EVENTS};
        FILE *out = must_have(open_memstream(&saving.text, &saving.length));
        uint64_t id = saving.replaces ? 0 : events.saved_id;

        events.lines_in_file = saving.replaces ? 0 : events.lines_in_file;
        for (const json_t *event; (event = event_after(id)); events.lines_in_file++) {
            json_dumpf(event, out, JSON_COMPACT);
            fputc('\n', out);
            id = json_member_bits(event, "id");
        }
        fclose(out);
        viola_offload(write_lines, &saving);
        free(saving.text);
        events.saved_id = id;
        wake_all(&events.saved);
    }
}

void events_start(void)
{
    events.kept = json_array();
    events.path = path_from(self.run_dir, "events");
    viola_offload(load, NULL);
    events.saved_id = events.last_id;
    fiber_start(save, NULL);
    hook_start(events.last_id);
}

void event_add(const char *kind, const char *node, const char *state, const char *text)
{
    time_t seconds = (time_t)(viola_wall_time() / VIOLA_SECOND);
    char stamp[32];

    strftime(stamp, sizeof(stamp), "%FT%TZ", gmtime_r(&seconds, &(struct tm){0}));
    keep(json_pack("{s:o, s:s, s:s, s:o, s:s, s:o}", "id", json_bits(events.last_id + 1), "time",
                   stamp, "kind", kind, "node", json_text(node), "state", state, "text",
                   json_text(text)));
    struct error line = format_line("%s%s%s: %s", kind, *node ? " of " : "", node, text);
    log_event(&(struct log_line){LEVEL_INFO, node, kind, line.text});
    wake_all(&events.added);
}

const json_t *event_after(uint64_t id)
{
    size_t low = 0, high = json_array_size(events.kept);

    while (low < high) {
        size_t middle = (low + high) / 2;

        if (json_member_bits(json_array_get(events.kept, middle), "id") > id)
            high = middle;
        else
            low = middle + 1;
    }
    return json_array_get(events.kept, low);
}

void events_await(uint64_t deadline)
{
    wait_until(&events.added, deadline);
}

/* The events are copied, since another thread prints and frees the reply. */
int run_events(const json_t *request, json_t *reply, struct error *error)
{
    uint64_t id = json_member_bits(request, "after");

    /* Numbers start again when `run-dir` is lost. */
    id = id > events.last_id ? 0 : id;
    if (json_member_is_true(request, "follow") && !event_after(id))
        events_await(viola_now() + FOLLOW_ROUND);

    json_t *list = json_array();
    for (const json_t *event; (event = event_after(id)); id = json_member_bits(event, "id"))
        json_array_append_new(list, json_deep_copy(event));
    json_object_set_new(reply, "result", json_pack("{s:o}", "events", list));
    return 0;
}

void events_finish(void)
{
    uint64_t deadline = viola_now() + GRACE;

    while (events.saved_id != events.last_id && wait_until(&events.saved, deadline))
        continue;
    hook_finish(events.last_id, deadline);
}
