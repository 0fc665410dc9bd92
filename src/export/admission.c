/* admission.c: lets a client find and open an export, and checks it again after each `apply`. */
#include "base/text.h"
#include "export/frontend.h"
#include "export/writer.h"
#include "graph/core/identity.h"
#include "graph/core/ownership.h"
#include "graph/fault/loss.h"
#include "graph/io/export.h"
#include "graph/volume/volume.h"

#define HANGUP_CHECK_INTERVAL (100 * VIOLA_MILLISECOND)

int session_check_network(const struct session *session, struct error *error)
{
    const struct peer *peer = &session->client.peer;

    if (session->server->tls_mode != TLS_UNSET || peer->is_unix || ip_is_loopback(&peer->address))
        return 0;
    return FAIL(error, EACCES, "a client beyond loopback needs TLS, or 'tls = off' in the config");
}

static void list_volumes(const struct session *session, const struct export *export,
                         export_visitor *visit, void *context)
{
    const struct graph *graph = session->server->graph;
    const struct export_config *config = export_config_now(graph, export);
    CLEANUP(route_close) struct route route = {0};

    if (!config)
        return;
    route_open(&route, graph->checked, graph, config);
    list_for_each (struct viola_node, node, &export->edge.node->volume.list) {
        struct served volume =
            served_volume(viola_volume_name(node->volume.owner, node->name), node);

        if (node_is_open(node) && !volume_has_layer(node, graph->checked) &&
            access_judge(&route, &volume, &session->client).access != ACCESS_NONE)
            visit(context, export, volume.name);
    }
}

void session_list_exports(const struct session *session, export_visitor *visit, void *context)
{
    list_for_each (struct export, export, &session->server->graph->exports) {
        if (export->is_from_wildcard || !export_is_serving(export))
            continue;
        if (export->config->is_wildcard)
            list_volumes(session, export, visit, context);
        else if (session_access(session, export) != ACCESS_NONE)
            visit(context, export, "");
    }
}

/* To a client that may not use an export, the export does not exist. Only the log says why. */
static struct export *find_visible(struct session *session, const char *name)
{
    struct server *server = session->server;
    struct export *export = graph_admit_to_export(server->graph, name);

    if (export)
        text_assign(&session->looked_up, export->name);
    if (!export || session_lacks_tls(session))
        return NULL;
    if (session_access(session, export) != ACCESS_NONE)
        return export;
    if (log_limit_allows(&server->client_log, viola_now()))
        log_warning("refused %s: %s", client_describe(&session->client).text,
                    access_explain(server->graph, export, &session->client).text);
    return NULL;
}

/* Looks once. If it is too early to tell, sets `queue` to what the caller should wait on. */
static int try_find(struct session *session, const char *name, struct export **found,
                    struct wait_queue **queue, struct error *error)
{
    struct graph *graph = session->server->graph;

    /* The caller cannot simply take this lock: a stop holds it until every session has ended. */
    *queue = &graph->changing.unlocked;
    if (!graph_can_admit(graph, name))
        return -EAGAIN;

    struct export *export = find_visible(session, name);
    if (!export && !*name)
        return FAIL(error, ENOENT, "no export is the default; name one");
    if (!export)
        return FAIL(error, ENOENT, "there is no export named '%s'", name);

    int err = export->is_retiring || (graph->startup != STARTUP_DONE && !export_is_serving(export))
                  ? -EAGAIN
                  : node_ask_for_volumes(export->edge.node, error);
    *queue = err ? &graph->changed : &holds_progress;
    if (err == -EAGAIN || (!err && !hold_is_known(export)))
        return -EAGAIN;
    if (err)
        return FAIL(error, -err, "export '%s' is not available: %s", export->name, error->text);
    if (!export_is_serving(export))
        return FAIL(error, EIO, "export '%s' is not available: %s: %s", export->name,
                    export->edge.node->name, export->edge.node->reason.text);
    *found = export;
    return 0;
}

int session_find_export(struct session *session, const char *name, struct export **export,
                        struct error *error)
{
    struct wait_queue *queue;
    int err;

    while ((err = try_find(session, name, export, &queue, error)) == -EAGAIN) {
        if (session->server->is_frozen)
            return FAIL(error, EAGAIN, "the server is paused");
        if (session->is_closed || session_has_hung_up(session))
            return FAIL(error, EPIPE, "it left while it waited for its export");
        wait_until(queue, viola_now() + HANGUP_CHECK_INTERVAL);
    }
    return err;
}

void session_forget_export(struct session *session)
{
    struct graph *graph = session->server->graph;
    struct export *export =
        session->looked_up ? graph_find_export(graph, session->looked_up) : NULL;

    text_assign(&session->looked_up, NULL);
    if (export && export->is_from_wildcard && !export->clients && !export->edge.is_held &&
        !graph->changing.is_locked && is_all_zero(&export->counters, sizeof(export->counters)))
        export_retire(graph, export);
}

struct export_info export_info(const struct server *server, const struct export *export)
{
    struct viola_node *node = export->edge.node;
    uint64_t ram = node_ram_hash(node);
    /* In a cluster no acknowledged write is lost, whichever host serves. */
    uint64_t history =
        cluster_hooks ? cluster_hooks->cluster : server->history + node_count_losses(node);

    return (struct export_info){
        .size = export->edge.size,
        .sector_size = node->sector_size,
        .alignment = node_unlinked(node)->alignment,
        .is_rotational = node->is_rotational,
        .is_volatile = ram,
        .history = history ^ ram,
        .disk = {node_persistent_id(node), node_unlinked(node)->id.fingerprint},
        .owner = {cluster_hooks ? cluster_hooks->cluster : 0, export_base(export)->life.epoch}};
}

const char *export_mark(const struct export *export, size_t index)
{
    struct viola_node *tracker = export_tracker(export);

    return tracker ? tracker->layer->mark(tracker, index) : NULL;
}

int session_check_open(const struct session *session, const struct export *export,
                       struct error *error)
{
    if (session->claim.is_fenced && session->claim.export == export->name)
        return FAIL(error, ESTALE, "export '%s' has fenced this epoch", export->name);
    if (session_access(session, export) == ACCESS_WRITE &&
        writer_judge(session, export, error) == WRITER_REFUSED)
        return -EBUSY;
    return 0;
}

bool session_would_write(const struct session *session, const struct export *export)
{
    return session_access(session, export) == ACCESS_WRITE &&
           writer_judge(session, export, &(struct error){""}) == WRITER_ADMITTED;
}

void session_open(struct session *session, struct export *export, bool may_write)
{
    session->export = export;
    export->clients++;
    writer_arrive(session, may_write);
}

void session_leave(struct session *session, bool is_orderly)
{
    session->reader = NULL;
    writer_leave(session, is_orderly);
    if (session->device)
        session->server->on_device_hangup(session->device, is_orderly);
    wake_all(&session->server->progress);
}

/* Unlike a client's own mistakes, each of these is logged, and reported to whoever ran `apply`. */
static void revoke_access(struct session *session, const char *reason)
{
    graph_print(session->server->graph, "disconnect %s: %s", client_describe(&session->client).text,
                reason);
    /* The client cannot come back, so its host gets no grace period. */
    writer_leave(session, true);
    session_close(session, NULL);
}

static bool has_old_credentials(const struct session *session)
{
    return !session->is_closed && session->credentials &&
           session->credentials != session->server->credentials;
}

bool session_review_credentials(struct session *session)
{
    struct error error;

    if (has_old_credentials(session) && session->frontend->check_credentials(session, &error) < 0)
        revoke_access(session, error.text);
    session->credentials = session->server->credentials;
    return !session->is_closed;
}

static void review_rules(struct session *session)
{
    struct graph *graph = session->server->graph;
    const struct export *export = session->export;
    enum access access = session_access(session, export);

    if (session_lacks_tls(session)) {
        revoke_access(session, "TLS is now required");
    } else if (access == ACCESS_NONE) {
        revoke_access(session, access_explain(graph, export, &session->client).text);
    } else if (access == ACCESS_READ && !session->is_read_only) {
        session->is_read_only = true;
        graph_print(graph, "make export %s read-only for %s", export->name,
                    client_describe(&session->client).text);
    }
}

static struct session *find_old_credentials(const struct server *server)
{
    list_for_each (struct session, session, &server->sessions)
        if (has_old_credentials(session))
            return session;
    return NULL;
}

void server_review_clients(struct server *server)
{
    struct error error;

    list_for_each (struct session, session, &server->sessions) {
        if (!session->is_closed && session_check_network(session, &error) < 0)
            revoke_access(session, error.text);
        if (!session->is_closed && session->export && session->export->config)
            review_rules(session);
    }
    /* Checking a certificate takes a moment, so other fibers get a turn after each. */
    for (struct session *next; (next = find_old_credentials(server)); viola_sleep(0))
        session_review_credentials(next);
    /* This comes last, so that only a writer who stays can hold an export. */
    writers_review(server);
    wake_all(&server->progress);
}
