/*
 * host_record.c: what this host remembers of a store, in state-dir.
 *
 * A crash can leave a roster on one member that nothing was served under. Its generation may pass
 * for a later one's, so the note also says who is out.
 *
 * While the note is out of date and can be neither written nor removed, no write is acknowledged.
 * The next start could otherwise serve a dropped member that lacks it.
 */
#include "base/text.h"
#include "graph/core/note.h"
#include "graph/core/ownership.h"
#include "store/members/member.h"

#define NOTE_RETRY_INTERVAL VIOLA_SECOND

static uint64_t checksum_of_note(const json_t *note)
{
    uint64_t hash =
        hash_number(hash_text(0, json_member_text(note, "uuid")), json_member_bits(note, "roster"));
    const json_t *term;
    size_t index;

    hash = hash_number(hash, json_member_bits(note, "flushes"));
    json_array_foreach (json_object_get(note, "out"), index, term)
        hash = hash_number(hash, (uint64_t)json_integer_value(term));
    return hash >> 1;
}

/* A damaged note counts as none. Those of format 1 may lack the checksum. */
static json_t *read_note(const char *name)
{
    json_t *note = note_read(name);

    if (json_member_text(note, "uuid") && json_is_array(json_object_get(note, "out")) &&
        (!json_object_get(note, "checksum") ||
         json_member_bits(note, "checksum") == checksum_of_note(note)))
        return note;
    json_decref(note);
    return NULL;
}

const char *remembered_uuid(const char *name, uint64_t *generation)
{
    json_t *note = read_note(name);
    const char *uuid = json_member_interned(note, "uuid");

    *generation = json_member_bits(note, "roster");
    json_decref(note);
    return uuid;
}

uint64_t remembered_flushes(const char *name)
{
    json_t *note = read_note(name);
    uint64_t flushes = json_member_bits(note, "flushes");

    json_decref(note);
    return flushes;
}

/* A member that comes in again has another. */
static uint64_t term_of(const struct seat *seat)
{
    return hash_number(seat->id, seat->tenure) >> 1;
}

bool roster_is_outrun(const struct store *store)
{
    json_t *note = read_note(store->node->name), *term;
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
    if (store->node->overlay)
        return 0;

    json_t *out = json_array();

    for (const struct seat *seat = roster->seats; seat < roster->seats + METADATA_SLOT; seat++)
        if (seat->id && !(seat->flags & SEAT_IN))
            json_array_append_new(out, json_bits(term_of(seat)));

    json_t *note = json_pack("{s:s, s:o, s:o}", "uuid", uuid_text(store->label.seal.owner),
                             "roster", json_bits(roster->generation), "out", out);
    json_object_set_new(note, "flushes", json_bits(store->flushes_completed));
    json_object_set_new(note, "checksum", json_bits(checksum_of_note(note)));
    return note_write(store->node->name, note, error);
}

/* Without a note, a lone mirror half waits for a person. With an old one it might be served. */
static int remember_or_forget(struct store *store, const struct roster *roster, struct error *error)
{
    struct viola_node *node = store->node;
    int err = remember(store, roster, error);

    if (err && !store->note_is_outdated)
        log_about(LEVEL_ERROR, node->name, "%s", error->text);

    bool is_outdated =
        err && store_is_redundant(store) && note_write(node->name, NULL, &(struct error){""}) < 0 &&
        (store->note_is_outdated || store_is_degraded(node) ||
         remembered_uuid(node->name, &(uint64_t){0}) == uuid_text(store->label.seal.owner));
    store->note_retry_at = viola_now() + NOTE_RETRY_INTERVAL;
    if (is_outdated != store->note_is_outdated) {
        store->note_is_outdated = is_outdated;
        store->note_deadline = viola_now() + store_patience(store);
        members_announce(store);
    }
    return err;
}

int members_remember(struct store *store, struct error *error)
{
    struct error cause;
    uint64_t known;
    int err = 0;

    mutex_lock(&store->saving_roster);
    /* A roster that is still to be written is remembered then. */
    bool is_pending = store_is_redundant(store) && (store->label.flags & LABEL_READY) &&
                      store->roster_changes != store->roster_changes_saved;
    if (!is_pending &&
        (remembered_uuid(store->node->name, &known) != uuid_text(store->label.seal.owner) ||
         known != store->roster.generation))
        err = remember_or_forget(store, &store->roster, &cause);
    else if (!is_pending && remembered_flushes(store->node->name) != store->flushes_completed)
        remember(store, &store->roster, &cause);
    mutex_unlock(&store->saving_roster);
    /* A sick state-dir must not keep anybody from data that is there. */
    return err && (store->is_formatting || cluster_hooks) ? FAIL(error, -err, "%s", cause.text) : 0;
}

void roster_remember(struct store *store, const struct roster *roster)
{
    remember_or_forget(store, roster, &(struct error){""});
}

void members_remember_again(struct store *store)
{
    if (!store->note_is_outdated)
        return;
    mutex_lock(&store->saving_roster);
    if (store->note_is_outdated && viola_now() >= store->note_retry_at &&
        store->roster_changes == store->roster_changes_saved)
        roster_remember(store, &store->roster);
    mutex_unlock(&store->saving_roster);
}

int store_await_note(struct viola_node *node)
{
    struct store *store = node->store;

    members_remember_again(store);
    /* The flush at closing acknowledges nothing. */
    if (node->is_closing)
        return 0;
    while (store->note_is_outdated && viola_now() < store->note_deadline) {
        viola_sleep(NOTE_RETRY_INTERVAL / 4);
        members_remember_again(store);
    }
    return store->note_is_outdated ? -EIO : 0;
}
