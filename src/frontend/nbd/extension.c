/*
 * extension.c: Viola's own questions, which travel as queries of LIST_META_CONTEXT.
 *
 * Every NBD library can send those, and every other server ignores them.
 */
#include <inttypes.h>
#include <viola/nbd.h>

#include "base/bytes.h"
#include "export/session.h"
#include "frontend/nbd/option.h"

static void list(const struct option *option, const char *name)
{
    const uint8_t no_id[4] = {0};

    reply(option, NBD_REP_META_CONTEXT, no_id, no_id + sizeof(no_id), name);
}

static void answer_facts(struct option queries, const struct export *export)
{
    struct export_info info = export_info(queries.connection->session.server, export);

    for (uint32_t count = get_be32(take(&queries, 4)); count; count--) {
        struct string query = take_string(&queries);

        if (string_is(query, VIOLA_NBD_HISTORY))
            list(&queries, format_line(VIOLA_NBD_HISTORY "%016" PRIx64, info.history).text);
        if (string_is(query, VIOLA_NBD_DISK))
            list(&queries, viola_nbd_format(VIOLA_NBD_DISK, info.disk[0], info.disk[1]).text);
        if (string_is(query, VIOLA_NBD_OWNER) && info.owner.series)
            list(&queries,
                 viola_nbd_format(VIOLA_NBD_OWNER, info.owner.series, info.owner.number).text);
    }
}

static bool find_claim(struct option queries, const char *prefix, struct generation *claim)
{
    for (uint32_t count = get_be32(take(&queries, 4)); count; count--) {
        struct string query = take_string(&queries);
        struct viola_nbd_context text;

        snprintf(text.text, sizeof(text.text), "%.*s", (int)query.length, query.bytes);
        if (viola_nbd_parse(text.text, prefix, &claim->series, &claim->number) && claim->number)
            return true;
    }
    return false;
}

void conclude_with_extensions(struct option queries, const struct export *export)
{
    struct session *session = &queries.connection->session;
    bool may_write = session_access(session, export) == ACCESS_WRITE;
    const char *name = session->looked_up; /* outlives the export, which may go during a wait */
    struct error error;
    struct generation claim;

    answer_facts(queries, export);
    if (may_write && find_claim(queries, VIOLA_NBD_EPOCH, &claim)) {
        if (fence_claim_epoch(session, name, &claim, &error) < 0) {
            log_error("export %s: %s", name, error.text);
            conclude(&queries, NBD_REP_ERR_POLICY, "the server cannot record the epoch");
            return;
        }
        list(&queries, viola_nbd_format(VIOLA_NBD_EPOCH, claim.series, claim.number).text);

        uint64_t token = fence_unfence_token(name);
        if (token)
            list(&queries, viola_nbd_format(VIOLA_NBD_UNFENCED, token, 0).text);
    }
    if (may_write && find_claim(queries, VIOLA_NBD_SESSION, &claim))
        fence_claim_connection(session, name, claim);
    if (may_write && find_claim(queries, VIOLA_NBD_WRITER, &claim))
        fence_claim_token(session, name, claim.series);
    conclude(&queries, NBD_REP_ACK, "");
}
