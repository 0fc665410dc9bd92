/* finder.c: queries to the worker that parses the file system, and the reads that it asks for. */
#include <stdio.h>
#include <stdlib.h>

#include "view.h"

#define IDLE_TIMEOUT (10 * VIOLA_SECOND)
#define MOST_LOGGED_SKIPS 10

/* Limits for one query, since a damaged file system can have cycles. */
#define MOST_CPU_TIME (3 * VIOLA_SECOND)
#define MOST_READS 262144
#define LONGEST_SILENCE (30 * VIOLA_SECOND)
#define CHECK_INTERVAL (100 * VIOLA_MILLISECOND)

struct query {
    struct view *view;
    struct reason *reason;
    uint64_t reads, cpu_time_at_start;
};

static int serve_read(struct query *query, uint64_t offset)
{
    struct view *view = query->view;
    struct viola_child *child = viola_child(view->node, 0);
    uint64_t size = viola_size(child), length = offset < size ? size - offset : 0;
    char *line = viola_buffer_get(view->node, LINE_BYTES);

    length = viola_min(length, LINE_BYTES);

    int err = length ? viola_read(child, line, length, offset) : 0;
    if (!err)
        worker_send(&view->finder, &(struct message){MESSAGE_LINE}, line, length);
    viola_buffer_put(line);
    return err ? explain(query->reason, -EIO, "cannot read '%s': %s", viola_child_name(child),
                         strerror(-err))
               : 0;
}

/* Serves the worker's reads, and returns its next other message. */
static ssize_t receive_answer(struct query *query, struct message *message, void *payload,
                              size_t room)
{
    struct worker *finder = &query->view->finder;
    uint64_t heard_at = viola_now();

    while (worker_cpu_time(finder) - query->cpu_time_at_start < MOST_CPU_TIME &&
           query->reads < MOST_READS && viola_now() < heard_at + LONGEST_SILENCE) {
        ssize_t result = worker_receive(finder, message, payload, room,
                                        viola_now() + CHECK_INTERVAL, query->reason);

        if (result == -ETIMEDOUT)
            continue;
        if (result < 0 || message->type != MESSAGE_READ)
            return result;
        query->reads++;
        result = serve_read(query, message->offset);
        if (result)
            return result;
        heard_at = viola_now();
    }
    return explain(
        query->reason, -EPIPE,
        "reading the file system does not end; it is damaged, or the path holds too much");
}

/* Without a request the worker only maps files. */
static int start(struct query *query, const struct list_request *request)
{
    struct view *view = query->view;
    int err = worker_start(&view->finder, "viola-find", NULL, query->reason);

    if (!err)
        worker_send(&view->finder,
                    &(struct message){MESSAGE_START, request != NULL, PROTOCOL_VERSION}, request,
                    request ? sizeof(*request) : 0);
    view->finder_used_at = viola_now();
    viola_jobs_wake(view->node);
    return err;
}

void view_skip(struct view *view, const char *what)
{
    struct viola_list *list = &view->left_out;

    if (view->skipped++ < MOST_LOGGED_SKIPS)
        viola_log(view->node, "left out: %s", what);
    list->items = (const char *const *)view->left_out_items;
    if (list->count < MOST_LEFT_OUT && (view->left_out_items[list->count] = strdup(what)))
        list->count++;
}

/* Only numbers are taken, since the file system may come from a machine with other user names. */
static int parse_id(struct viola_node *node, const char *key, const char *text, uint32_t *id)
{
    uint64_t number = 0;

    if (strcmp(text, "root") != 0 &&
        (viola_parse(node, VIOLA_TYPE_NUMBER, text, &number) < 0 || number >= ANY_USER))
        return viola_fail(node, EINVAL,
                          "'%s = %.80s' must be one number, as 'ls -n' shows it in the file "
                          "system, whose names may differ from this host's",
                          key, text);
    *id = (uint32_t)number;
    return 0;
}

int account_parse(struct viola_node *node, const struct keys *keys, struct account *account)
{
    *account = (struct account){ANY_USER, (uint32_t)keys->group.count};
    if (keys->group.count > MOST_GROUPS)
        return viola_fail(node, EINVAL, "it is over the limit of %d groups", MOST_GROUPS);

    int err = keys->user ? parse_id(node, "user", keys->user, &account->user) : 0;
    for (size_t i = 0; !err && i < keys->group.count; i++)
        err = parse_id(node, "group", keys->group.items[i], &account->groups[i]);
    return err;
}

static int take_listing(struct query *query, char *payload, size_t room, file_taker *take,
                        void *context)
{
    struct view *view = query->view;
    int err = 0;

    while (!err) {
        struct message message = {0};
        ssize_t length = receive_answer(query, &message, payload, room - 2);

        if (length < 0)
            return viola_fail(view->node, EIO, "%s", query->reason->text);
        payload[length] = payload[length + 1] = '\0';
        if (message.type == MESSAGE_LISTED) {
            view->is_directory = message.length;
            break;
        }
        if (message.type == MESSAGE_SKIPPED)
            view_skip(view, payload);
        else if (message.type == MESSAGE_FILE && *payload == '/' &&
                 message.file.size < PAST_THE_END)
            err = take(context, &message.file, payload, payload + strlen(payload) + 1);
        else
            err = viola_fail(view->node, EIO, "its worker broke the protocol");
    }
    return err;
}

int finder_list(struct view *view, file_taker *take, void *context)
{
    const size_t room = 2 * (LONGEST_PATH + 2);
    struct reason reason;
    struct query query = {view, &reason};
    char *payload = malloc(room);
    struct list_request request = {0};
    int err = payload ? account_parse(view->node, &view->keys, &request.account) : -ENOMEM;

    snprintf(request.path, sizeof(request.path), "%s", view->recipes[0].path);
    if (!err && start(&query, &request) < 0)
        err = viola_fail(view->node, EIO, "%s", reason.text);
    if (!err)
        err = take_listing(&query, payload, room, take, context);
    free(payload);
    return err;
}

ssize_t finder_map(struct view *view, const struct file_facts *facts, uint64_t offset,
                   struct message *answer, void *payload, size_t room, struct reason *reason)
{
    struct query query = {view, reason, .cpu_time_at_start = worker_cpu_time(&view->finder)};
    ssize_t result = 0;

    if (!view->finder.pid && (result = start(&query, NULL)) == 0)
        result = receive_answer(&query, answer, payload, room);
    if (result >= 0) {
        worker_send(&view->finder, &(struct message){MESSAGE_MAP, 0, offset, .file = *facts}, NULL,
                    0);
        result = receive_answer(&query, answer, payload, room);
    }
    if (result < 0)
        worker_end(&view->finder);
    view->finder_used_at = viola_now();
    return result;
}

int finder_stop_when_idle(struct viola_node *node, struct viola_job *job)
{
    struct view *view = viola_state(node);

    while (viola_job_sleep(job, view->finder.pid ? IDLE_TIMEOUT / 2 : VIOLA_FOREVER)) {
        struct viola_lock lock;

        viola_lock(node, &lock, 0, 1, VIOLA_EXCLUSIVE);
        if (viola_now() >= view->finder_used_at + IDLE_TIMEOUT)
            worker_end(&view->finder);
        viola_unlock(node, &lock);
    }
    return 0;
}
