/* handshake.c: fixed newstyle negotiation. An option stays in the inbox until it is answered. */
#include "base/bytes.h"
#include "frontend/nbd/option.h"
#include "frontend/nbd/tls.h"

/* A longer option ends the connection. A shorter option that does not fit the inbox is skipped and
 * refused. */
#define LONGEST_OPTION (64 * KIB)

/* The long answers to options that have not been sent yet, over all connections. */
static size_t answer_bytes;

/* Writes the export's size and transmission flags. */
static uint8_t *put_export(uint8_t *at, const struct connection *connection,
                           const struct export *export, const struct export_info *info)
{
    bool is_read_only = !session_would_write(&connection->session, export);

    return put_be16(put_be64(at, info->size),
                    nbd_export_flags(info, connection->is_structured, is_read_only));
}

static bool answer_export_name(struct option *option)
{
    struct connection *connection = option->connection;
    struct session *session = &connection->session;
    struct string name = {(const char *)option->data, option->left};
    struct error error;
    struct export *export = find_export(option, name, &error);
    uint8_t answer[134] = {0};

    if (option->is_postponed)
        return true;
    if (!export || session_check_open(session, export, &error) < 0)
        return connection_close(connection, error.text);

    struct export_info info = export_info(session->server, export);
    put_export(answer, connection, export, &info);
    fwrite(answer, connection->omits_zeroes ? 10 : sizeof(answer), 1, option->replies);
    session_open(session, export, session_access(session, export) == ACCESS_WRITE);
    return true;
}

static void list_name(void *option, const struct export *export, const char *volume)
{
    uint8_t name[4 + LONGEST_EXPORT_NAME + 1];
    int length = snprintf((char *)name + 4, sizeof(name) - 4, "%s%s%s", export->name,
                          *volume ? "/" : "", volume);
    const char *description = export->config->description;

    reply(option, NBD_REP_SERVER, name, put_be32(name, (uint32_t)length) + length,
          description ? description : "");
}

static void answer_list(struct option *option)
{
    if (refuse_if_malformed(option))
        return;
    option->connection->has_listed = true;
    session_list_exports(&option->connection->session, list_name, option);
    conclude(option, NBD_REP_ACK, "");
}

static void describe(const struct option *option, const struct export *export, uint32_t wanted)
{
    struct export_info facts = export_info(option->connection->session.server, export);
    const char *description = export->config->description;
    uint8_t info[14], *end;

    end = put_export(put_be16(info, NBD_INFO_EXPORT), option->connection, export, &facts);
    reply(option, NBD_REP_INFO, info, end, "");

    end = put_be32(put_be16(info, NBD_INFO_BLOCK_SIZE), 1);
    end = put_be32(end, (uint32_t)max_u64(PAGE_BYTES, facts.alignment));
    reply(option, NBD_REP_INFO, info, put_be32(end, NBD_MAX_PAYLOAD), "");

    if (wanted & 1u << NBD_INFO_NAME)
        reply(option, NBD_REP_INFO, info, put_be16(info, NBD_INFO_NAME), export->name);
    if ((wanted & 1u << NBD_INFO_DESCRIPTION) && description)
        reply(option, NBD_REP_INFO, info, put_be16(info, NBD_INFO_DESCRIPTION), description);
}

static bool refuse_if_held(const struct option *option, const struct export *export)
{
    const struct session *session = &option->connection->session;
    struct error error;

    if (session_check_open(session, export, &error) == 0)
        return false;
    if (log_limit_allows(&session->server->client_log, viola_now()))
        log_warning("refused %s: %s", client_describe(&session->client).text, error.text);
    conclude(option, NBD_REP_ERR_POLICY, error.text);
    return true;
}

static void answer_info(struct option *option)
{
    struct session *session = &option->connection->session;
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
        session_open(session, export, session_access(session, export) == ACCESS_WRITE);
}

static bool accept_tls(const struct option *option)
{
    struct connection *connection = option->connection;

    /* Plain bytes that are already buffered could pass for bytes that came through TLS. */
    if (inbox_holds_more_than(connection, NBD_OPTION_BYTES))
        return connection_close(connection, "it sent plain text behind STARTTLS");

    struct tls *tls = tls_create(connection->session.server->credentials, connection->session.fd);
    if (tls && session_reserve_tls(&connection->session)) {
        connection->tls = tls;
        conclude(option, NBD_REP_ACK, "");
        return true;
    }
    if (tls)
        tls_destroy(tls);
    conclude(option, NBD_REP_ERR_POLICY, "the server has no room for another TLS client");
    return true;
}

static bool answer_starttls(const struct option *option)
{
    const struct connection *connection = option->connection;

    if (connection->tls)
        conclude(option, NBD_REP_ERR_INVALID, "TLS is already in use");
    else if (!tls_is_offered(connection->session.server->tls_mode))
        conclude(option, NBD_REP_ERR_UNSUP, "TLS is turned off on this server");
    else if (connection->is_unfixed)
        conclude(option, NBD_REP_ERR_INVALID, "TLS needs fixed newstyle");
    else if (!connection->session.server->credentials)
        conclude(option, NBD_REP_ERR_POLICY, "the server could not load its TLS credentials");
    else if (!refuse_if_malformed(option))
        return accept_tls(option);
    return true;
}

/* EXPORT_NAME has no way to report an error. */
static bool demand_tls(const struct option *option)
{
    if (option->type == NBD_OPT_EXPORT_NAME)
        return connection_close(option->connection, "it did not start TLS, which is required");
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
    if (option->type != NBD_OPT_ABORT && session_lacks_tls(&option->connection->session))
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

static void drop_answer(struct connection *connection)
{
    answer_bytes -= connection->answer_length;
    free(connection->answer);
    connection->answer = NULL;
    connection->answer_length = 0;
}

/* A list can be far longer than a socket takes, and its client may never read it. */
static void make_room_for_answer(const struct session *asker)
{
    list_for_each (struct session, other, &asker->server->sessions) {
        if (answer_bytes <= asker->server->memory / 16)
            return;
        if (other != asker && other->frontend == asker->frontend &&
            connection_of(other)->answer_length) {
            session_close(other, "the list that it had not read made room for a newer one");
            drop_answer(connection_of(other));
        }
    }
}

/* Sends and frees the answer to an option. Returns false if the connection is over. */
static bool send_answer(struct connection *connection, char *answer, size_t length)
{
    connection->answer = answer;
    if (length > PAGE_BYTES) {
        connection->answer_length = length;
        answer_bytes += length;
        make_room_for_answer(&connection->session);
    }

    bool is_sent = send_now(connection, answer, length);
    drop_answer(connection);
    return is_sent;
}

static bool serve_option(struct connection *connection)
{
    const uint8_t *bytes = inbox_peek(connection, NBD_OPTION_BYTES, SIZE_MAX);
    if (!bytes)
        return false;

    struct option option = {connection, get_be32(bytes + 8), NULL, get_be32(bytes + 12)};
    size_t length = NBD_OPTION_BYTES + option.left;
    if (get_be64(bytes) != NBD_OPTION_MAGIC)
        return connection_close(connection, "it sent something that is not an NBD option");
    if (option.left > LONGEST_OPTION)
        return connection_close(connection, "it sent an option over the limit of 64 KiB");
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
    session_forget_export(&connection->session);
    if (option.is_postponed || !inbox_discard(connection, length)) {
        free(replies);
        if (option.is_postponed)
            connection_pause(connection);
        return option.is_postponed && goes_on && !connection->session.is_closed;
    }
    /* A client may ask about thousands of exports, so each option renews the deadline. A client
     * that has yet to start the required TLS gets no more time. */
    if (!session_lacks_tls(&connection->session))
        connection_renew_deadline(connection);
    return send_answer(connection, replies, replies_length) && goes_on &&
           !connection->session.is_closed;
}

static bool greet(struct connection *connection)
{
    uint8_t greeting[18];
    struct error error;

    if (session_check_network(&connection->session, &error) < 0)
        return connection_close(connection, error.text);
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
        return connection_close(connection, "it does not speak NBD");
    inbox_consume(connection, 4);
    connection->is_unfixed = !(flags & NBD_FIXED_NEWSTYLE);
    connection->omits_zeroes = flags & NBD_NO_ZEROES;
    connection->phase = PHASE_OPTIONS;
    return true;
}

bool handshake_run(struct connection *connection)
{
    bool goes_on = true;

    while (goes_on && !connection->session.export) {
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
