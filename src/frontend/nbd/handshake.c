/* handshake.c: fixed newstyle negotiation. An option stays in the inbox until it has been answered.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/bytes.h"
#include "frontend/nbd/option.h"
#include "frontend/nbd/tls.h"
#include "graph/volume/volume.h"

/* A longer option ends the connection. One that is shorter, but does not fit the inbox, is skipped
 * and refused. */
#define LONGEST_OPTION (64 * KIB)

static bool answer_export_name(struct option *option)
{
    struct connection *connection = option->connection;
    struct string name = {(const char *)option->data, option->left};
    struct error error;
    struct export *export = find_export(option, name, &error);
    uint8_t answer[134] = {0};

    if (option->is_postponed)
        return true;
    if (!export || access_check_writer(connection, export, &error) < 0)
        return connection_break(connection, error.text);
    put_be16(put_be64(answer, export->edge.size), transmission_flags_for(connection, export));
    fwrite(answer, connection->omits_zeroes ? 10 : sizeof(answer), 1, option->replies);
    connection_choose(connection, export, access_to(connection, export) == ACCESS_WRITE);
    return true;
}

static void list_name(const struct option *option, const struct export *export, const char *volume)
{
    uint8_t name[4 + LONGEST_EXPORT_NAME + 1];
    int length = snprintf((char *)name + 4, sizeof(name) - 4, "%s%s%s", export->name,
                          *volume ? "/" : "", volume);
    const char *description = export->config->description;

    reply(option, NBD_REP_SERVER, name, put_be32(name, (uint32_t)length) + length,
          description ? description : "");
}

static void list_volumes(const struct option *option, const struct export *export)
{
    const struct graph *graph = option->connection->server->graph;
    const struct export_config *config = export_config_now(graph, export);
    struct client client = client_of(option->connection);
    struct route route;

    if (!config)
        return;
    route_open(&route, graph->checked, graph, config);
    list_for_each (struct viola_node, node, &export->edge.node->volume.list) {
        struct served volume =
            served_volume(viola_volume_name(node->volume.owner, node->name), node);

        if (node_is_open(node) && !volume_has_layer(node, graph->checked) &&
            access_judge(&route, &volume, &client).access != ACCESS_NONE)
            list_name(option, export, volume.name);
    }
    route_close(&route);
}

static void answer_list(const struct option *option)
{
    if (refuse_if_malformed(option))
        return;
    option->connection->has_listed = true;
    list_for_each (struct export, export, &option->connection->server->graph->exports) {
        if (export->is_from_wildcard || !export_is_serving(export))
            continue;
        if (export->config->is_wildcard)
            list_volumes(option, export);
        else if (access_to(option->connection, export) != ACCESS_NONE)
            list_name(option, export, "");
    }
    conclude(option, NBD_REP_ACK, "");
}

static void describe(const struct option *option, const struct export *export, uint32_t wanted)
{
    const struct viola_node *node = node_unlinked(export->edge.node);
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

    if (!is_held)
        return false;
    if (log_limit_allows(&option->connection->server->client_log, viola_now())) {
        struct error client;

        access_describe_client(option->connection, &client);
        log_warning("refused %s: %s", client.text, error.text);
    }
    conclude(option, NBD_REP_ERR_POLICY, error.text);
    return true;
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
        connection_choose(option->connection, export,
                          access_to(option->connection, export) == ACCESS_WRITE);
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
        option->connection->contexts.count = 0;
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
    forget_unused_export(&option);
    if (option.is_postponed || !inbox_discard(connection, length)) {
        free(replies);
        if (option.is_postponed)
            connection_rest(connection);
        return option.is_postponed && goes_on && !connection->is_broken;
    }
    /* A client may ask about thousands of exports. One that still owes TLS gets no more time. */
    if (!access_lacks_tls(connection))
        connection_renew_deadline(connection);
    return server_send_answer(connection, replies, replies_length) && goes_on &&
           !connection->is_broken;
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
