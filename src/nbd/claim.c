/*
 * claim.c: shutting out a cluster's former owners, and a client's former connections.
 *
 * By the time a claim is answered, nothing that it outranks can write any more.
 */
#include <inttypes.h>
#include <stdio.h>

#include "base/text.h"
#include "graph/note.h"
#include "nbd/connection.h"

static const char *note_name(const char *export)
{
    char name[32];

    snprintf(name, sizeof(name), "epoch+%016" PRIx64, hash_text(0, export));
    return text_intern(name);
}

static bool is_outranked(const struct connection *other, const struct claim *claim)
{
    const struct claim *own = &other->claim;
    bool is_alike = own->export == claim->export;

    if (is_alike && own->session.series == claim->session.series &&
        own->session.number < claim->session.number)
        return true;
    if (!claim->epoch.number)
        return false;
    if (is_alike && own->epoch.number)
        return own->epoch.series != claim->epoch.series || own->epoch.number < claim->epoch.number;
    return other->export && other->export->name == claim->export && !other->is_read_only;
}

static void shut_out_others(struct connection *connection)
{
    for (bool has_writes = true; has_writes;) {
        has_writes = false;
        list_for_each (struct connection, other, &connection->server->connections) {
            if (other == connection || !is_outranked(other, &connection->claim))
                continue;
            other->refuses_writes = true;
            connection_break(other, NULL);
            has_writes |= other->commands_inside != 0;
        }
        if (has_writes)
            viola_sleep(VIOLA_MILLISECOND);
    }
}

static struct claim *claim_on(struct connection *connection, const char *export)
{
    if (connection->claim.export != export)
        connection->claim = (struct claim){export};
    return &connection->claim;
}

static int raise_epoch(const char *export, struct rank epoch, struct error *error)
{
    int err = note_write(note_name(export),
                         json_pack("{s:o, s:o}", "cluster", json_bits(epoch.series), "epoch",
                                   json_bits(epoch.number)),
                         error);

    if (!err)
        log_info("export %s has an owner with epoch %" PRIu64, export, epoch.number);
    return err;
}

int claim_epoch(struct connection *connection, const char *export, struct rank *epoch,
                struct error *error)
{
    struct claim *claim = claim_on(connection, export);

    mutex_lock(&connection->server->claiming);
    json_t *note = note_read(note_name(export));
    struct rank newest = {json_member_bits(note, "cluster"), json_member_bits(note, "epoch")};
    int err = 0;

    if (note && !newest.number) {
        err = FAIL(error, EIO,
                   "its recorded epoch is damaged; stop every former owner, then use "
                   "the verb 'unfence' on this export");
    } else if (!note || (newest.series == epoch->series && newest.number < epoch->number)) {
        newest = *epoch;
        err = raise_epoch(export, newest, error);
    }
    json_decref(note);
    claim->is_fenced = err || newest.series != epoch->series || newest.number != epoch->number;
    claim->epoch = claim->is_fenced ? (struct rank){0} : newest;
    *epoch = newest;
    mutex_unlock(&connection->server->claiming);
    if (!claim->is_fenced)
        shut_out_others(connection);
    return err;
}

void claim_session(struct connection *connection, const char *export, struct rank session)
{
    claim_on(connection, export)->session = session;
    shut_out_others(connection);
}

static bool has_epoch(const struct connection *connection, const struct export *export)
{
    return connection->claim.export == export->name && connection->claim.epoch.number;
}

bool claim_is_lacking(const struct connection *connection, const struct export *export)
{
    if (has_epoch(connection, export))
        return false;
    list_for_each (struct connection, other, &connection->server->connections)
        if (has_epoch(other, export) && !other->is_broken && !connection_has_hung_up(other))
            return true;
    return false;
}

int server_unfence(struct server *server, const char *export, struct error *error)
{
    mutex_lock(&server->claiming);
    int err = note_write(note_name(export), NULL, error);
    mutex_unlock(&server->claiming);
    return err;
}
