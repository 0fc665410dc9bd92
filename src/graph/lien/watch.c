/*
 * watch.c: notices changes that did not pass through a node.
 *
 * Data beneath a node ends at disks and at stores. Once a layer watches a disk or store, state-dir
 * records how it was left: an image by its file times, and a store by the version of its root. Each
 * time the disk or store opens, it compares itself with that record, and updates its counters. A
 * watching node records a summary of the counters beneath it, which differs after any change.
 *
 * A record that is absent or cannot be written makes the answer "maybe", and never "unchanged".
 */
#include "base/text.h"
#include "graph/core/graph.h"
#include "graph/core/identity.h"
#include "graph/core/note.h"
#include "graph/core/store_hooks.h"
#include "graph/lien/lien.h"
#include "runtime/host.h"

struct summary {
    uint64_t parts; /* which disks, stores and volumes, and where each is shown */
    uint64_t changes, doubts;
    uint64_t volumes, attachments; /* the volumes' identities; node_attachments() */
};

static struct note_name record_name(const struct viola_node *node)
{
    return note_name_of("left", hash_text(node->store ? node_store_status(node).id : lien_key(node),
                                          node->layer->name));
}

static struct note_name summary_name(const struct viola_node *node)
{
    return note_name_of("seen", hash_text(0, lien_holder(node)));
}

/* Takes over the record. If the write fails, the old record is wrong, and is deleted. */
static void save_record(struct viola_node *node, json_t *record)
{
    struct error error;

    json_object_set_new(record, "changes", json_bits(node->liens.watch.changes));
    json_object_set_new(record, "doubts", json_bits(node->liens.watch.doubts));
    if (node->spec->is_read_only || node->overlay)
        json_decref(record);
    else if (note_write(record_name(node).text, record, &error) < 0)
        note_write(record_name(node).text, NULL, &error);
}

static void count_findings(struct viola_node *node, const json_t *record, bool is_same,
                           bool has_changed)
{
    node->liens.watch.changes = has_changed ? viola_random() : json_member_bits(record, "changes");
    node->liens.watch.doubts =
        is_same && !node->accept.is_given ? json_member_bits(record, "doubts") : viola_random() | 1;
}

static json_t *version_to_json(struct root_version version)
{
    return json_pack("{s:o, s:o}", "session", json_bits(version.session), "generation",
                     json_bits(version.generation));
}

static struct root_version version_in(const json_t *record)
{
    return (struct root_version){json_member_bits(record, "session"),
                                 json_member_bits(record, "generation")};
}

static void save_store(struct viola_node *node, bool is_closed)
{
    json_t *record = version_to_json(node->liens.watch.version);

    json_object_set_new(record, "closed", json_boolean(is_closed));
    if (node->liens.watch.displaced.generation) {
        json_t *displaced = version_to_json(node->liens.watch.displaced);

        json_object_set_new(displaced, "changes", json_bits(node->liens.watch.displaced_changes));
        json_object_set_new(record, "displaced", displaced);
    }
    save_record(node, record);
}

/* The record of a store that an older copy has displaced counts again when that store is back. */
static void judge_store(struct viola_node *node, const json_t *record, struct root_version found)
{
    const json_t *displaced = json_object_get(record, "displaced");
    struct root_version last = version_in(record), newest = version_in(displaced);
    bool is_older = found.generation < last.generation;
    bool is_newer = found.generation > last.generation && json_member_is_true(record, "closed");

    if (displaced && found.session == newest.session && found.generation >= newest.generation) {
        count_findings(node, displaced, false, false);
        return;
    }
    count_findings(node, record, found.session == last.session && !is_older && !is_newer, is_older);
    if (is_older && last.generation > newest.generation)
        displaced = record;
    node->liens.watch.displaced = version_in(displaced);
    node->liens.watch.displaced_changes = json_member_bits(displaced, "changes");
}

void watch_store_opened(struct viola_node *node, struct root_version found, struct root_version now)
{
    json_auto_t *record = note_read(record_name(node).text);

    node->liens.watch.version = now;
    if (json_is_object(record)) {
        judge_store(node, record, found);
        save_store(node, false);
    }
}

void watch_store_closed(struct viola_node *node, struct root_version last)
{
    node->liens.watch.version = last;
    if (node->liens.watch.doubts)
        save_store(node, true);
}

static bool is_disk(const struct viola_node *node)
{
    return !node->child_count || spec_has_flag(node->spec, VIOLA_PATHS);
}

/* Devices and servers keep no times. They count as unchanged only across `violactl restart`. */
static struct file_times times_of(const struct viola_node *disk)
{
    struct file_times times = {0};

    if (disk->id.ram_id || !host->times_of)
        return (struct file_times){.changed = disk->id.ram_id | 1};
    if (disk->spec->backing_path)
        times = host->times_of(disk->spec->backing_path);
    /* The rest of the file may be written without harm. */
    if (disk->backing.span.start || disk->backing.span.end != UINT64_MAX)
        times.modified = 0;
    return times;
}

static bool is_restarting(const struct viola_node *node)
{
    return node->graph->is_restarting || node->graph->is_on_trial;
}

static void save_disk(struct viola_node *disk, struct file_times times, bool is_closed)
{
    save_record(disk, json_pack("{s:o, s:o, s:b, s:b}", "modified", json_bits(times.modified),
                                "changed", json_bits(times.changed), "closed", is_closed,
                                "restarting", is_closed && is_restarting(disk)));
}

void watch_opened(struct viola_node *node)
{
    json_auto_t *record = is_disk(node) ? note_read(record_name(node).text) : NULL;

    if (json_is_object(record)) {
        struct file_times now = times_of(node);
        uint64_t modified = json_member_bits(record, "modified");
        bool is_same = now.changed
                           ? now.changed == json_member_bits(record, "changed")
                           : is_restarting(node) && json_member_is_true(record, "restarting");

        /* After a crash, later times may come from the daemon's own last writes. */
        count_findings(node, record, is_same,
                       json_member_is_true(record, "closed") && modified && now.modified &&
                           modified != now.modified);
        save_disk(node, now, false);
    }
}

uint64_t node_attachments(const struct viola_node *node)
{
    const char *path = node->spec->backing_path;
    uint64_t hash = 0;

    if (!node_is_open(node) || (node->id.own && !node->spec->is_transparent))
        return 0;
    if (spec_has_flag(node->spec, VIOLA_REMOTE))
        return node->spec->sink_key;
    if (path && !node->backing.stable_id && !text_after(path, "/dev/disk/") && host->attachment_of)
        return hash_number(host->boot, host->attachment_of(path));
    for (size_t i = 0; i < (node->spec->is_transparent ? 1 : viola_child_count(node)); i++) {
        uint64_t beneath = node_attachments(node->children[i].node);

        hash = beneath ? hash_number(hash, beneath) : hash;
    }
    return hash;
}

static void begin_record(struct viola_node *node)
{
    if (node->liens.watch.doubts)
        return;
    node->liens.watch.doubts = viola_random() | 1;
    if (node->store)
        save_store(node, false);
    else
        save_disk(node, times_of(node), false);
}

/* A store on a volume that is rolled back can look like one that has only crashed. */
static void summarize_volumes(const struct viola_node *node, struct summary *summary)
{
    if (node->volume.target) {
        summary->parts = hash_text(summary->parts, node->name);
        summary->volumes = hash_number(summary->volumes, node->id.own);
    }
    if (node->spec->has_changing_members)
        return;
    for (size_t i = 0; i < (node->spec->is_transparent ? 1 : viola_child_count(node)); i++)
        summarize_volumes(node->children[i].node, summary);
}

static void summarize(struct viola_node *node, bool begins, struct summary *summary);

/* A transparent layer may come and go unnoticed, but one with a store can change what it shows. */
static void summarize_transparent(struct viola_node *node, bool begins, struct summary *summary)
{
    struct summary legs = {0};

    if (node->store)
        summary->doubts = hash_number(summary->doubts, node->liens.watch.doubts);
    if (!node->spec->has_changing_members) {
        summarize(node->children[0].node, begins, summary);
        return;
    }
    for (size_t i = 0; i < viola_child_count(node); i++) {
        summarize(node->children[i].node, begins, &legs);
        summarize_volumes(node->children[i].node, &legs);
    }
    summary->doubts = hash_bytes(summary->doubts, &legs, sizeof(legs));
}

/* With `begins`, each disk and store that keeps no record yet starts one. */
static void summarize(struct viola_node *node, bool begins, struct summary *summary)
{
    if (!node_is_open(node))
        return;
    if (begins && (node->store || is_disk(node)))
        begin_record(node);
    if (node->spec->is_transparent) {
        summarize_transparent(node, begins, summary);
    } else if (node->store || is_disk(node)) {
        summary->parts = hash_number(summary->parts, lien_key(node));
        summary->changes = hash_number(summary->changes, node->liens.watch.changes);
        summary->doubts = hash_number(summary->doubts, node->liens.watch.doubts);
    } else {
        summary->parts = node_mix_variant(
            node, hash_number(summary->parts, node->volume.target ? 0 : node->id.own));
        for (size_t i = 0; i < viola_child_count(node); i++) {
            if (i)
                summary->parts = hash_number(summary->parts, node->children[i - 1].node->size);
            summarize(node->children[i].node, begins, summary);
        }
    }
}

static struct summary summary_of_child(struct viola_node *child, bool begins)
{
    struct summary summary = {.attachments = node_attachments(child)};

    summarize(child, begins, &summary);
    summarize_volumes(child, &summary);
    return summary;
}

static json_t *summary_to_json(struct summary summary)
{
    return json_pack("{s:o, s:o, s:o, s:o, s:o}", "parts", json_bits(summary.parts), "changes",
                     json_bits(summary.changes), "doubts", json_bits(summary.doubts), "volumes",
                     json_bits(summary.volumes), "attachments", json_bits(summary.attachments));
}

static struct summary summary_of_store(const struct viola_node *node)
{
    return (struct summary){0, node->liens.watch.changes, node->liens.watch.doubts};
}

/* The note is an array: the node's own store, and then each child. */
void viola_watch(struct viola_node *node)
{
    struct error error;

    if (node->spec->is_read_only || node->overlay)
        return;
    node->liens.watch.is_watching = true;
    if (node->store)
        begin_record(node);

    json_t *seen = json_pack("[o]", summary_to_json(summary_of_store(node)));
    for (size_t i = 0; i < viola_child_count(node); i++)
        json_array_append_new(seen,
                              summary_to_json(summary_of_child(node->children[i].node, true)));

    json_auto_t *note = json_pack("{s:o}", "seen", seen), *old = note_read(summary_name(node).text);
    if (!json_equal(note, old))
        note_write(summary_name(node).text, json_incref(note), &error);
}

static enum viola_change compare(const struct viola_node *node, size_t index, struct summary now)
{
    json_auto_t *note = note_read(summary_name(node).text);
    const json_t *seen = json_array_get(json_object_get(note, "seen"), index);

    if (!seen)
        return VIOLA_MAYBE_CHANGED;
    if (now.parts != json_member_bits(seen, "parts"))
        return VIOLA_REPLACED;
    if (now.volumes != json_member_bits(seen, "volumes"))
        return VIOLA_ROLLED_BACK;
    if (now.changes != json_member_bits(seen, "changes"))
        return VIOLA_CHANGED;
    if (now.attachments && now.attachments != json_member_bits(seen, "attachments"))
        return VIOLA_MAYBE_REPLACED;
    return now.doubts == json_member_bits(seen, "doubts") ? VIOLA_UNCHANGED : VIOLA_MAYBE_CHANGED;
}

enum viola_change viola_check_child(struct viola_node *node, size_t index)
{
    return compare(node, index + 1, summary_of_child(viola_child(node, index)->node, false));
}

enum viola_change viola_check_store(struct viola_node *node)
{
    return node->liens.watch.doubts ? compare(node, 0, summary_of_store(node))
                                    : VIOLA_MAYBE_CHANGED;
}

void watch_updated(struct viola_node *node)
{
    if (node->liens.watch.is_watching)
        viola_watch(node);
}

void watch_closing(struct viola_node *node, bool is_flushed)
{
    if (is_disk(node) && node->liens.watch.doubts)
        save_disk(node, is_flushed ? times_of(node) : (struct file_times){0}, is_flushed);
    if (!node_is_broken(node))
        watch_updated(node);
}
