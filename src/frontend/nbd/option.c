/* option.c: reading an option's data, finding the export that it names, and collecting replies. */
#include "frontend/nbd/option.h"

#include <string.h>

#include "base/bytes.h"
#include "base/text.h"
#include "graph/volume/volume.h"

#define HANGUP_CHECK_INTERVAL (100 * VIOLA_MILLISECOND)

const uint8_t *take(struct option *option, size_t length)
{
    static const uint8_t nothing[4];
    const uint8_t *taken = option->data;

    option->is_malformed |= length > option->left;
    if (option->is_malformed)
        return nothing;
    option->data += length;
    option->left -= length;
    return taken;
}

struct string take_string(struct option *option)
{
    size_t length = get_be32(take(option, 4));
    const char *bytes = (const char *)take(option, length);

    return (struct string){bytes, option->is_malformed ? 0 : length};
}

bool string_is(struct string string, const char *text)
{
    return string.length == strlen(text) && memcmp(string.bytes, text, string.length) == 0;
}

static void reply_header(const struct option *option, uint32_t type, size_t length)
{
    uint8_t header[20];

    put_be32(put_be32(put_be32(put_be64(header, NBD_OPTION_REPLY_MAGIC), option->type), type),
             (uint32_t)length);
    fwrite(header, sizeof(header), 1, option->replies);
}

void reply(const struct option *option, uint32_t type, const uint8_t *start, const uint8_t *end,
           const char *text)
{
    reply_header(option, type, (size_t)(end - start) + strlen(text));
    fwrite(start, (size_t)(end - start), 1, option->replies);
    fputs(text, option->replies);
}

void conclude(const struct option *option, uint32_t type, const char *message)
{
    reply_header(option, type, strlen(message));
    fputs(message, option->replies);
}

bool refuse_if_malformed(const struct option *option)
{
    bool is_malformed = option->is_malformed || option->left;

    if (is_malformed)
        conclude(option, NBD_REP_ERR_INVALID, "the option's data does not match its length");
    return is_malformed;
}

/* To a client that it does not allow, an export does not exist. */
static struct export *find_visible(struct option *option, const char *name)
{
    const struct connection *connection = option->connection;
    struct export *export = graph_admit_to_export(connection->server->graph, name);

    if (!export)
        return NULL;
    text_assign(&option->export, export->name);
    return !access_lacks_tls(connection) && access_admits(connection, export) ? export : NULL;
}

/* This wait is the server's doing, so the client's deadline moves. */
static bool await_graph(struct option *option, struct wait_queue *queue, struct error *error)
{
    struct connection *connection = option->connection;
    uint64_t start = viola_now();

    option->is_postponed = connection->server->is_frozen;
    if (option->is_postponed || connection->is_broken || connection_has_hung_up(connection)) {
        error_format(error, "it left while it waited for its export");
        return false;
    }
    wait_until(queue, start + HANGUP_CHECK_INTERVAL);
    connection->handshake_deadline += viola_now() - start;
    return true;
}

struct export *find_export(struct option *option, struct string string, struct error *error)
{
    struct graph *graph = option->connection->server->graph;
    char name[LONGEST_EXPORT_NAME + 1];
    struct export *export = NULL;

    snprintf(name, sizeof(name), "%.*s", (int)string.length, string.bytes);
    while (string_is(string, name)) {
        /* A stop holds the lock until every connection has ended. */
        while (!graph_can_admit(graph, name))
            if (!await_graph(option, &graph->changing.unlocked, error))
                return NULL;
        export = find_visible(option, name);
        if (!export)
            break;

        int err = export->is_doomed || (graph->is_starting && !export_is_serving(export))
                      ? -EAGAIN
                      : node_ask_for_volumes(export->edge.node, error);
        if (!err && writers_are_known(export))
            break;
        if (!err) {
            if (!await_graph(option, &holds_progress, error))
                return NULL;
            continue;
        }
        if (err != -EAGAIN)
            error_prefix(error, "export '%s' is not available", export->name);
        if (err != -EAGAIN || !await_graph(option, &graph->changed, error))
            return NULL;
    }

    if (export && export_is_serving(export))
        return export;
    if (export)
        error_format(error, "export '%s' is not available: %s: %s", export->name,
                     export->edge.node->name, export->edge.node->reason.text);
    else if (string.length)
        error_format(error, "there is no export named '%s'", name);
    else
        error_format(error, "no export is the default; name one");
    return NULL;
}

struct export *find_or_refuse(struct option *option, struct string name)
{
    struct error error;
    struct export *export = find_export(option, name, &error);

    if (!export)
        conclude(option, name.length > NBD_MAX_STRING ? NBD_REP_ERR_TOO_BIG : NBD_REP_ERR_UNKNOWN,
                 error.text);
    return export;
}

void forget_unused_export(struct option *option)
{
    struct graph *graph = option->connection->server->graph;
    struct export *export = option->export ? graph_find_export(graph, option->export) : NULL;

    if (export && export->is_from_wildcard && !export->clients && !export->edge.is_held &&
        !graph->changing.is_locked && is_all_zero(&export->counters, sizeof(export->counters)))
        export_retire(graph, export);
    text_assign(&option->export, NULL);
}
