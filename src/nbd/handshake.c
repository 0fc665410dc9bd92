/* handshake.c: fixed newstyle negotiation. An option stays in the inbox until it has been answered.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/bytes.h"
#include "nbd/connection.h"
#include "nbd/tls.h"

/* A longer option ends the connection. One that is shorter, but does not fit the inbox, is skipped
 * and refused. */
#define LONGEST_OPTION (64 * KIB)

struct option {
    struct connection *connection;
    uint32_t type;
    const uint8_t *data; /* what is left to parse */
    size_t left;
    bool is_malformed;
    FILE *replies; /* collected first, since the graph may change while we wait to send */
};

struct string {
    const char *bytes;
    size_t length;
};

static const uint8_t *take(struct option *option, size_t length)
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

static struct string take_string(struct option *option)
{
    size_t length = get_be32(take(option, 4));
    const char *bytes = (const char *)take(option, length);

    return (struct string){bytes, option->is_malformed ? 0 : length};
}

static bool string_is(struct string string, const char *text)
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

static void reply(const struct option *option, uint32_t type, const uint8_t *start,
                  const uint8_t *end, const char *text)
{
    reply_header(option, type, (size_t)(end - start) + strlen(text));
    fwrite(start, (size_t)(end - start), 1, option->replies);
    fputs(text, option->replies);
}

static void conclude(const struct option *option, uint32_t type, const char *message)
{
    reply_header(option, type, strlen(message));
    fputs(message, option->replies);
}

static bool refuse_if_malformed(const struct option *option)
{
    bool is_malformed = option->is_malformed || option->left;

    if (is_malformed)
        conclude(option, NBD_REP_ERR_INVALID, "the option's data does not match its length");
    return is_malformed;
}

/* To a client that it does not allow, an export does not exist. */
static struct export *find_visible(const struct connection *connection, const char *name)
{
    struct export *export = graph_find_export(connection->server->graph, name);
    bool is_allowed =
        export && !access_lacks_tls(connection) && access_to(connection, export) != ACCESS_NONE;

    return is_allowed ? export : NULL;
}

static struct export *find_export(const struct connection *connection, struct string string,
                                  struct error *error)
{
    char name[CONFIG_MAX_NAME + 1];
    struct export *export = NULL;

    snprintf(name, sizeof(name), "%.*s", (int)string.length, string.bytes);
    while (string_is(string, name) && (export = find_visible(connection, name)) &&
           export->is_doomed)
        wait_on(&connection->server->graph->changed);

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

static struct export *find_or_refuse(const struct option *option, struct string name)
{
    struct error error;
    struct export *export = find_export(option->connection, name, &error);

    if (!export)
        conclude(option, name.length > NBD_MAX_STRING ? NBD_REP_ERR_TOO_BIG : NBD_REP_ERR_UNKNOWN,
                 error.text);
    return export;
}

static bool answer_export_name(const struct option *option)
{
    struct connection *connection = option->connection;
    struct string name = {(const char *)option->data, option->left};
    struct error error;
    struct export *export = find_export(connection, name, &error);
    uint8_t answer[134] = {0};

    if (!export || access_check_writer(connection, export, &error) < 0)
        return connection_break(connection, error.text);
    put_be16(put_be64(answer, export->edge.size), transmission_flags_for(connection, export));
    fwrite(answer, connection->omits_zeroes ? 10 : sizeof(answer), 1, option->replies);
    connection_choose(connection, export);
    return true;
}

static void answer_list(const struct option *option)
{
    if (refuse_if_malformed(option))
        return;
    list_for_each (struct export, export, &option->connection->server->graph->exports) {
        uint8_t name[4 + CONFIG_MAX_NAME];
        size_t length = strlen(export->name);
        const char *description = export->config->description;

        if (export_is_serving(export) && access_to(option->connection, export) != ACCESS_NONE)
            reply(option, NBD_REP_SERVER, name,
                  mempcpy(put_be32(name, (uint32_t)length), export->name, length),
                  description ? description : "");
    }
    conclude(option, NBD_REP_ACK, "");
}

static void describe(const struct option *option, const struct export *export, uint32_t wanted)
{
    const struct viola_node *node = export->edge.node;
    const char *description = export->config->description;
    uint8_t info[14], *end;

    end = put_be64(put_be16(info, NBD_INFO_EXPORT), export->edge.size);
    end = put_be16(end, transmission_flags_for(option->connection, export));
    reply(option, NBD_REP_INFO, info, end, "");

    end = put_be32(put_be16(info, NBD_INFO_BLOCK_SIZE), 1);
    end = put_be32(end, (uint32_t)max_u64(PAGE_BYTES, node->alignment));
    reply(option, NBD_REP_INFO, info, put_be32(end, NBD_MAX_PAYLOAD), "");

    if (wanted & 1u << NBD_INFO_NAME)
        reply(option, NBD_REP_INFO, info, put_be16(info, NBD_INFO_NAME), export->name);
    if ((wanted & 1u << NBD_INFO_DESCRIPTION) && description)
        reply(option, NBD_REP_INFO, info, put_be16(info, NBD_INFO_DESCRIPTION), description);
}

static bool refuse_if_held(const struct option *option, const struct export *export)
{
    struct error error;
    bool is_held = access_check_writer(option->connection, export, &error) < 0;

    if (is_held)
        conclude(option, NBD_REP_ERR_POLICY, error.text);
    return is_held;
}

static void answer_info(struct option *option)
{
    struct string name = take_string(option);
    uint32_t wanted = 0;

    for (unsigned count = get_be16(take(option, 2)); count && !option->is_malformed; count--) {
        uint16_t type = get_be16(take(option, 2));

        wanted |= type < 32 ? 1u << type : 0;
    }

    struct export *export = refuse_if_malformed(option) ? NULL : find_or_refuse(option, name);
    if (!export || (option->type == NBD_OPT_GO && refuse_if_held(option, export)))
        return;
    describe(option, export, wanted);
    conclude(option, NBD_REP_ACK, "");
    if (option->type == NBD_OPT_GO)
        connection_choose(option->connection, export);
}

static void list_history(const struct option *option, const struct export *export)
{
    const uint8_t no_id[4] = {0};
    char name[64];

    snprintf(name, sizeof(name), NBD_HISTORY_CONTEXT "%016" PRIx64,
             option->connection->server->history ^ node_ram_hash(export->edge.node));
    reply(option, NBD_REP_META_CONTEXT, no_id, no_id + sizeof(no_id), name);
}

static void answer_meta_context(struct option *option)
{
    struct connection *connection = option->connection;
    bool is_list = option->type == NBD_OPT_LIST_META_CONTEXT;
    struct string name = take_string(option);
    uint32_t count = get_be32(take(option, 4));
    bool matches = is_list && !count, wants_history = false;

    for (; count && !option->is_malformed; count--) {
        struct string query = take_string(option);

        matches |=
            string_is(query, NBD_ALLOCATION_CONTEXT) || (is_list && string_is(query, "base:"));
        wants_history |= is_list && string_is(query, NBD_HISTORY_CONTEXT);
    }
    if (!is_list && !connection->is_structured) {
        conclude(option, NBD_REP_ERR_INVALID, "contexts need structured replies");
        return;
    }

    struct export *export = refuse_if_malformed(option) ? NULL : find_or_refuse(option, name);
    uint8_t id[4];
    if (!export)
        return;
    if (matches)
        reply(option, NBD_REP_META_CONTEXT, id, put_be32(id, is_list ? 0 : NBD_ALLOCATION_ID),
              NBD_ALLOCATION_CONTEXT);
    if (wants_history)
        list_history(option, export);
    if (matches && !is_list)
        connection->allocation_export = export->name;
    conclude(option, NBD_REP_ACK, "");
}

static bool accept_tls(const struct option *option)
{
    struct connection *connection = option->connection;

    /* Such bytes could pass for ones that came through TLS. */
    if (inbox_holds_more_than(connection, NBD_OPTION_BYTES))
        return connection_break(connection, "it sent plain text behind STARTTLS");
    if (server_make_room_for_tls(connection))
        connection->tls = tls_create(connection->server->credentials, connection->fd);
    connection->server->tls_count += connection->tls != NULL;
    if (connection->tls)
        conclude(option, NBD_REP_ACK, "");
    else
        conclude(option, NBD_REP_ERR_POLICY, "the server has no room for another TLS client");
    return true;
}

static bool answer_starttls(const struct option *option)
{
    const struct connection *connection = option->connection;

    if (connection->tls)
        conclude(option, NBD_REP_ERR_INVALID, "TLS is already in use");
    else if (!tls_is_offered(connection->server->tls_mode))
        conclude(option, NBD_REP_ERR_UNSUP, "TLS is turned off on this server");
    else if (connection->is_unfixed)
        conclude(option, NBD_REP_ERR_INVALID, "TLS needs fixed newstyle");
    else if (!connection->server->credentials)
        conclude(option, NBD_REP_ERR_POLICY, "the server could not load its TLS credentials");
    else if (!refuse_if_malformed(option))
        return accept_tls(option);
    return true;
}

/* EXPORT_NAME has no way to report an error. */
static bool demand_tls(const struct option *option)
{
    if (option->type == NBD_OPT_EXPORT_NAME)
        return connection_break(option->connection, "it did not start TLS, which is required");
    conclude(option, NBD_REP_ERR_TLS_REQD, "this server requires TLS");
    return true;
}

/* Returns false if the connection is to end. `data` is NULL for an option that was too long. */
static bool answer(struct option *option)
{
    bool is_known = option->type == NBD_OPT_LIST ||
                    (option->type >= NBD_OPT_INFO && option->type <= NBD_OPT_SET_META_CONTEXT);

    if (option->type == NBD_OPT_STARTTLS)
        return answer_starttls(option);
    if (option->type != NBD_OPT_ABORT && access_lacks_tls(option->connection))
        return demand_tls(option);
    if (option->type == NBD_OPT_SET_META_CONTEXT)
        option->connection->allocation_export = NULL;
    if (option->type == NBD_OPT_EXPORT_NAME)
        return option->data && answer_export_name(option);

    if (option->type == NBD_OPT_ABORT) {
        conclude(option, NBD_REP_ACK, "");
    } else if (!is_known) {
        conclude(option, NBD_REP_ERR_UNSUP, "this option is not supported");
    } else if (!option->data) {
        conclude(option, NBD_REP_ERR_TOO_BIG, "the option is too long");
    } else if (option->type == NBD_OPT_LIST) {
        answer_list(option);
    } else if (option->type == NBD_OPT_INFO || option->type == NBD_OPT_GO) {
        answer_info(option);
    } else if (option->type != NBD_OPT_STRUCTURED_REPLY) {
        answer_meta_context(option);
    } else if (!refuse_if_malformed(option)) {
        option->connection->is_structured = true;
        conclude(option, NBD_REP_ACK, "");
    }
    return option->type != NBD_OPT_ABORT;
}

static bool serve_option(struct connection *connection)
{
    const uint8_t *bytes = inbox_peek(connection, NBD_OPTION_BYTES, SIZE_MAX);
    if (!bytes)
        return false;

    struct option option = {connection, get_be32(bytes + 8), NULL, get_be32(bytes + 12)};
    size_t length = NBD_OPTION_BYTES + option.left;
    if (get_be64(bytes) != NBD_OPTION_MAGIC)
        return connection_break(connection, "it sent something that is not an NBD option");
    if (option.left > LONGEST_OPTION)
        return connection_break(connection, "it sent an option over the limit of 64 KiB");
    if (length <= SMALL_INBOX_BYTES) {
        bytes = inbox_peek(connection, length, SIZE_MAX);
        if (!bytes)
            return false;
        option.data = bytes + NBD_OPTION_BYTES;
    }

    char *replies = NULL;
    size_t replies_length = 0;
    option.replies = open_memstream(&replies, &replies_length);
    if (!option.replies)
        return false;
    bool goes_on = answer(&option);
    fclose(option.replies);
    goes_on &= inbox_discard(connection, length) && send_now(connection, replies, replies_length);
    free(replies);
    return goes_on;
}

static bool greet(struct connection *connection)
{
    uint8_t greeting[18];
    struct error error;

    if (access_check_network(connection, &error) < 0)
        return connection_break(connection, error.text);
    put_be16(put_be64(put_be64(greeting, NBD_GREETING_MAGIC), NBD_OPTION_MAGIC),
             NBD_FIXED_NEWSTYLE | NBD_NO_ZEROES);
    connection->phase = PHASE_CLIENT_FLAGS;
    return send_now(connection, greeting, sizeof(greeting));
}

static bool read_client_flags(struct connection *connection)
{
    const uint8_t *bytes = inbox_peek(connection, 4, SIZE_MAX);
    if (!bytes)
        return false;

    uint32_t flags = get_be32(bytes);
    if (flags & ~(uint32_t)(NBD_FIXED_NEWSTYLE | NBD_NO_ZEROES))
        return connection_break(connection, "it does not speak NBD");
    inbox_consume(connection, 4);
    connection->is_unfixed = !(flags & NBD_FIXED_NEWSTYLE);
    connection->omits_zeroes = flags & NBD_NO_ZEROES;
    connection->phase = PHASE_OPTIONS;
    return true;
}

bool handshake_run(struct connection *connection)
{
    bool goes_on = true;

    while (goes_on && connection->phase != PHASE_TRANSMISSION) {
        if (connection->phase == PHASE_GREETING)
            goes_on = greet(connection);
        else if (connection->phase == PHASE_CLIENT_FLAGS)
            goes_on = read_client_flags(connection);
        else if (connection->tls && !connection->tls->is_established)
            goes_on = starttls_run(connection);
        else
            goes_on = serve_option(connection);
    }
    return goes_on;
}
