/*
 * memory.c: what this host remembers of a store, in state-dir.
 *
 * A crash can leave a roster on one member that nothing was served under. Its generation may pass
 * for a later one's, so the note also says who is out.
 */
#include "base/text.h"
#include "graph/note.h"
#include "store/member.h"

const char *remembered_uuid(const char *name, uint64_t *generation)
{
    json_t *note = note_read(name);
    const char *uuid = json_member_interned(note, "uuid");

    *generation = json_member_bits(note, "roster");
    json_decref(note);
    return uuid;
}

/* A member that comes in again has another. */
static uint64_t term_of(const struct seat *seat)
{
    return hash_number(seat->id, seat->tenure) >> 1;
}

bool roster_is_outrun(const struct store *store)
{
    json_t *note = note_read(store->node->name), *term;
    bool is_outrun = !note || json_member_bits(note, "roster") > store->roster.generation;
    size_t index;

    json_array_foreach (json_object_get(note, "out"), index, term)
        for (size_t slot = 0; slot < store->member_count; slot++)
            is_outrun |= member_is_in(store, slot) &&
                         term_of(&store->roster.seats[slot]) == (uint64_t)json_integer_value(term);
    json_decref(note);
    return is_outrun;
}

static int remember(struct store *store, const struct roster *roster, struct error *error)
{
    json_t *out = json_array();

    for (const struct seat *seat = roster->seats; seat < roster->seats + METADATA_SLOT; seat++)
        if (seat->id && !(seat->flags & SEAT_IN))
            json_array_append_new(out, json_bits(term_of(seat)));
    return note_write(store->node->name,
                      json_pack("{s:s, s:o, s:o}", "uuid", uuid_text(store->label.seal.owner),
                                "roster", json_bits(roster->generation), "out", out),
                      error);
}

int members_remember(struct store *store, struct error *error)
{
    uint64_t known;
    int err = 0;

    mutex_lock(&store->saving_roster);
    /* A roster that is still to be written is remembered then. */
    bool is_pending = store_is_redundant(store) && (store->label.flags & LABEL_READY) &&
                      store->roster_changes != store->roster_changes_saved;
    if (!is_pending &&
        (remembered_uuid(store->node->name, &known) != uuid_text(store->label.seal.owner) ||
         known != store->roster.generation))
        err = remember(store, &store->roster, error);
    mutex_unlock(&store->saving_roster);
    return err;
}

/* Without a note, a lone mirror half waits for a person. With an old one it might not. */
void roster_remember(struct store *store, const struct roster *roster)
{
    struct error error;

    if (remember(store, roster, &error) == 0)
        return;
    log_about(LEVEL_ERROR, store->node->name, "%s", error.text);
    if (note_write(store->node->name, NULL, &error) < 0)
        log_about(LEVEL_ERROR, store->node->name,
                  "%s; if only a member that is out is there at the next start, it may be "
                  "believed",
                  error.text);
}
