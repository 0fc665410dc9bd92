/*
 * extension.c: Viola's own questions, which travel as queries of LIST_META_CONTEXT.
 *
 * Every NBD library can send those, and every other server ignores them.
 */
#include <inttypes.h>
#include <stdio.h>
#include <viola/nbd.h>

#include "base/bytes.h"
#include "export/fence.h"
#include "frontend/nbd/option.h"
#include "graph/core/ownership.h"

static void list(const struct option *option, const char *name)
{
    const uint8_t no_id[4] = {0};

    reply(option, NBD_REP_META_CONTEXT, no_id, no_id + sizeof(no_id), name);
}

static void list_history(const struct option *option, const struct export *export)
{
    const struct viola_node *node = export->edge.node;
    /* In a cluster no acknowledged write is lost, whichever host serves. */
    uint64_t token = cluster_hooks ? cluster_hooks->cluster
                                   : option->connection->server->history + node_count_losses(node);
    char name[64];

    snprintf(name, sizeof(name), VIOLA_NBD_HISTORY "%016" PRIx64, token ^ node_ram_hash(node));
    list(option, name);
}

static void answer_facts(struct option queries, const struct export *export)
{
    struct viola_node *node = export->edge.node;

    for (uint32_t count = get_be32(take(&queries, 4)); count; count--) {
        struct string query = take_string(&queries);

        if (string_is(query, VIOLA_NBD_HISTORY))
            list_history(&queries, export);
        if (string_is(query, VIOLA_NBD_DISK))
            list(&queries, viola_nbd_format(VIOLA_NBD_DISK, node_lasting_name(node),
                                            node_unlinked(node)->id.fingerprint)
                               .text);
        if (string_is(query, VIOLA_NBD_OWNER) && cluster_hooks)
            list(&queries, viola_nbd_format(VIOLA_NBD_OWNER, cluster_hooks->cluster,
                                            export_base(export)->epoch)
                               .text);
    }
}

static bool find_rank(struct option queries, const char *prefix, struct rank *rank)
{
    for (uint32_t count = get_be32(take(&queries, 4)); count; count--) {
        struct string query = take_string(&queries);
        struct viola_nbd_context text;

        snprintf(text.text, sizeof(text.text), "%.*s", (int)query.length, query.bytes);
        if (viola_nbd_parse(text.text, prefix, &rank->series, &rank->number) && rank->number)
            return true;
    }
    return false;
}

void conclude_with_extensions(struct option queries, const struct export *export)
{
    struct connection *connection = queries.connection;
    bool may_write = access_to(connection, export) == ACCESS_WRITE;
    const char *name = queries.export; /* outlives the export, which may go during a wait */
    struct error error;
    struct rank rank;

    answer_facts(queries, export);
    if (may_write && find_rank(queries, VIOLA_NBD_EPOCH, &rank)) {
        if (fence_claim_epoch(&connection->writer, name, &rank, &error) < 0) {
            log_error("export %s: %s", name, error.text);
            conclude(&queries, NBD_REP_ERR_POLICY, "the server cannot record the epoch");
            return;
        }
        list(&queries, viola_nbd_format(VIOLA_NBD_EPOCH, rank.series, rank.number).text);
    }
    if (may_write && find_rank(queries, VIOLA_NBD_SESSION, &rank))
        fence_claim_session(&connection->writer, name, rank);
    if (may_write && find_rank(queries, VIOLA_NBD_WRITER, &rank))
        fence_claim_token(&connection->writer, name, rank.series);
    conclude(&queries, NBD_REP_ACK, "");
}
