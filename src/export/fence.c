/*
 * fence.c: shutting out a cluster's former owners, and a client's former connections.
 *
 * By the time a claim is answered, nothing that it outranks can write any more.
 */
#include "export/fence.h"

#include <inttypes.h>

#include "base/text.h"
#include "graph/core/note.h"

static struct mutex claiming;

static struct note_name note_for(const char *export)
{
    return note_name_of("epoch", hash_text(0, export));
}

static bool is_outranked(const struct writer *other, const struct claim *claim)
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

static void shut_out_others(const struct writer *writer)
{
    for (bool has_writes = true; has_writes;) {
        has_writes = false;
        list_for_each (struct writer, other, &writers)
            if (other != writer && is_outranked(other, &writer->claim))
                has_writes |= writer_shut_out(other);
        if (has_writes)
            viola_sleep(VIOLA_MILLISECOND);
    }
}

static struct claim *claim_on(struct writer *writer, const char *export)
{
    if (writer->claim.export != export) {
        writer->claim = (struct claim){writer->claim.export};
        text_assign(&writer->claim.export, export);
    }
    return &writer->claim;
}

static int raise_epoch(const char *export, struct rank epoch, struct error *error)
{
    int err = note_write(note_for(export).text,
                         json_pack("{s:o, s:o}", "cluster", json_bits(epoch.series), "epoch",
                                   json_bits(epoch.number)),
                         error);

    if (!err)
        log_info("export %s has an owner with epoch %" PRIu64, export, epoch.number);
    return err;
}

int fence_claim_epoch(struct writer *writer, const char *export, struct rank *epoch,
                      struct error *error)
{
    struct claim *claim = claim_on(writer, export);

    mutex_lock(&claiming);
    json_t *note = note_read(note_for(export).text);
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
    mutex_unlock(&claiming);
    if (!claim->is_fenced)
        shut_out_others(writer);
    return err;
}

void fence_claim_session(struct writer *writer, const char *export, struct rank session)
{
    claim_on(writer, export)->session = session;
    shut_out_others(writer);
}

void fence_claim_token(struct writer *writer, const char *export, uint64_t token)
{
    claim_on(writer, export)->token = token;
}

int fence_check(const struct writer *writer, const struct export *export, struct error *error)
{
    if (writer->claim.is_fenced && writer->claim.export == export->name)
        return FAIL(error, ESTALE, "export '%s' has fenced this epoch", export->name);
    return 0;
}

bool fence_is_owner(const struct writer *writer, const struct export *export)
{
    return writer->claim.export == export->name && writer->claim.epoch.number;
}

bool fence_has_other_owner(const struct writer *writer, const struct export *export)
{
    if (fence_is_owner(writer, export))
        return false;
    list_for_each (struct writer, other, &writers)
        if (fence_is_owner(other, export) && other->ops->is_connected(other))
            return true;
    return false;
}

int fence_forget_epoch(const char *export, struct error *error)
{
    mutex_lock(&claiming);
    int err = note_write(note_for(export).text, NULL, error);
    mutex_unlock(&claiming);
    return err;
}
