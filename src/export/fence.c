/*
 * fence.c: shutting out a cluster's former owners, and a client's former connections.
 *
 * Invariant: by the time a claim is answered, no session that it replaces can write any more.
 */
#include "export/session.h"

#include <inttypes.h>

#include "base/fs.h"
#include "base/text.h"
#include "export/writer.h"
#include "graph/core/note.h"

static struct mutex claiming;

static struct note_name note_for(const char *kind, const char *export)
{
    return note_name_of(kind, hash_text(0, export));
}

static bool is_replaced(const struct session *other, const struct claim *claim)
{
    const struct claim *own = &other->claim;
    bool is_same_export = own->export == claim->export;

    if (is_same_export && own->connection.series == claim->connection.series &&
        own->connection.number < claim->connection.number)
        return true;
    if (!claim->epoch.number)
        return false;
    if (is_same_export && own->epoch.number)
        return own->epoch.series != claim->epoch.series || own->epoch.number < claim->epoch.number;
    return other->export && other->export->name == claim->export && !other->is_read_only;
}

static void shut_out_others(const struct session *session)
{
    for (bool has_writes = true; has_writes;) {
        has_writes = false;
        list_for_each (struct session, other, &session->server->sessions)
            if (other != session && is_replaced(other, &session->claim))
                has_writes |= writer_shut_out(other);
        if (has_writes)
            wait_on(&session->server->progress);
    }
}

static struct claim *claim_on(struct session *session, const char *export)
{
    if (session->claim.export != export) {
        session->claim = (struct claim){session->claim.export};
        text_assign(&session->claim.export, export);
    }
    return &session->claim;
}

static int raise_epoch(const char *export, struct generation epoch, struct error *error)
{
    int err = note_write(note_for("epoch", export).text,
                         json_pack("{s:o, s:o}", "cluster", json_bits(epoch.series), "epoch",
                                   json_bits(epoch.number)),
                         error);

    if (!err)
        log_info("export %s has an owner with epoch %" PRIu64, export, epoch.number);
    return err;
}

int fence_claim_epoch(struct session *session, const char *export, struct generation *epoch,
                      struct error *error)
{
    struct claim *claim = claim_on(session, export);

    mutex_lock(&claiming);
    json_auto_t *note = note_read(note_for("epoch", export).text);
    struct generation newest = {json_member_bits(note, "cluster"), json_member_bits(note, "epoch")};
    int err = 0;

    if (note && !newest.number) {
        err = FAIL(error, EIO,
                   "its recorded epoch is damaged; stop every former owner, then use "
                   "the verb 'unfence' on this export");
    } else if (!note || (newest.series == epoch->series && newest.number < epoch->number)) {
        newest = *epoch;
        err = raise_epoch(export, newest, error);
    }
    claim->is_fenced = err || newest.series != epoch->series || newest.number != epoch->number;
    claim->epoch = claim->is_fenced ? (struct generation){0} : newest;
    *epoch = newest;
    mutex_unlock(&claiming);
    if (!claim->is_fenced)
        shut_out_others(session);
    return err;
}

void fence_claim_connection(struct session *session, const char *export,
                            struct generation connection)
{
    claim_on(session, export)->connection = connection;
    shut_out_others(session);
}

void fence_claim_token(struct session *session, const char *export, uint64_t token)
{
    claim_on(session, export)->token = token;
}

/* The old epoch may be the only sign that etcd has been restored, so a token takes its place. */
int fence_forget_epoch(const char *export, struct error *error)
{
    LOCK_TO_END_OF_BLOCK(&claiming);
    int err = note_write(note_for("unfenced", export).text,
                         json_pack("{s:o}", "token", json_bits(random_token() | 1)), error);
    if (!err)
        err = note_write(note_for("epoch", export).text, NULL, error);
    return err;
}

uint64_t fence_unfence_token(const char *export)
{
    json_auto_t *note = note_read(note_for("unfenced", export).text);
    /* A damaged note still shows that there has been an `unfence`. */
    return note ? json_member_bits(note, "token") | 1 : 0;
}
