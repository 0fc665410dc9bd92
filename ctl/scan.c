/* scan.c: a config from the labels on some disks: which graphs count, and which disk is which. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/fs.h"
#include "base/text.h"
#include "ctl.h"
#include "scan.h"
#include "stable_path.h"
#include "store/label/label.h"
#include "store/store.h"

struct scan {
    struct given_disk *disks;
    size_t count;
    json_t *sections;
};

#define for_each_disk(each, scan)                                                                  \
    for (struct given_disk * (each) = (scan)->disks; (each) < (scan)->disks + (scan)->count;       \
         (each)++)

/* udev gives each disk several names, and a pattern matches them all. The first one counts. */
static int add_disk(struct scan *scan, const char *path, struct error *error)
{
    struct backing backing = backing_of(path);

    for_each_disk (known, scan)
        if (known->backing.medium == backing.medium &&
            known->backing.span.start == backing.span.start)
            return 0;

    struct given_disk *disk = &scan->disks[scan->count++];
    int err = disk_open(disk, path, error);
    if (!err)
        disk_search(disk);
    return err;
}

static bool is_same_section(const json_t *a, const json_t *b)
{
    return json_equal(json_object_get(a, "name"), json_object_get(b, "name")) &&
           (json_member_interned(a, "type") == text_intern("export")) ==
               (json_member_interned(b, "type") == text_intern("export"));
}

static bool is_labelled_as(const struct given_disk *disk, const json_t *section)
{
    const json_t *own = graph_own_disk(disk->label.graph);

    return own && is_same_section(own, section) &&
           json_equal(json_object_get(own, "size"), json_object_get(section, "size"));
}

static bool is_any_labelled_as(const struct scan *scan, const json_t *section)
{
    for_each_disk (disk, scan)
        if (is_labelled_as(disk, section))
            return true;
    return false;
}

/* A child without a label shows its client's bytes, so the label of a client that also runs Viola
 * can lie at the disk's very start. The host's graph, on another disk, then describes the disk
 * better than the client's graph does. */
static bool is_clients_label(const struct scan *scan, const struct given_disk *disk)
{
    enum fit own = disk_fit(disk, graph_own_disk(disk->label.graph));
    const json_t *section;
    size_t index;

    for_each_disk (host_disk, scan)
        json_array_foreach (json_object_get(host_disk->label.graph, "sections"), index, section)
            if (disk_fit(disk, section) > own && !is_any_labelled_as(scan, section))
                return true;
    return false;
}

static void drop_clients_labels(struct scan *scan)
{
    for_each_disk (disk, scan) {
        if (!disk->label.graph || !is_clients_label(scan, disk))
            continue;
        json_decref(disk->label.graph);
        disk->label = (struct found_label){0};
        disk->remark = "it lies inside the data of another disk's node";
    }
}

/* A crash leaves a member at most one generation behind the others. */
static bool is_outdated(const struct scan *scan, const struct given_disk *disk)
{
    for_each_disk (other, scan)
        if (uuids_are_equal(other->label.store, disk->label.store) &&
            other->label.generation > disk->label.generation + 1)
            return true;
    return false;
}

/* Whether `a` has the later state. A clock may be wrong, so generations come first. */
static bool is_newer(const struct scan *scan, const struct given_disk *a,
                     const struct given_disk *b)
{
    uint64_t a_written = config_copy_written(a->label.graph),
             b_written = config_copy_written(b->label.graph);

    if (is_outdated(scan, a) != is_outdated(scan, b))
        return is_outdated(scan, b);
    return a_written != b_written ? a_written > b_written
                                  : a->label.generation > b->label.generation;
}

static bool shares_a_section(const json_t *a, const json_t *b)
{
    const json_t *one, *other;
    size_t index, other_index;

    json_array_foreach (a, index, one)
        json_array_foreach (b, other_index, other)
            if (is_same_section(one, other))
                return true;
    return false;
}

/* Each graph is a whole hierarchy. An older graph would bring back sections that have been
 * removed. */
static void add_newest_graphs(struct scan *scan)
{
    for (;;) {
        const struct given_disk *newest = NULL;

        for_each_disk (disk, scan) {
            const json_t *sections = json_object_get(disk->label.graph, "sections");

            if (shares_a_section(sections, sections) &&
                !shares_a_section(sections, scan->sections) &&
                (!newest || is_newer(scan, disk, newest)))
                newest = disk;
        }
        if (!newest)
            return;

        json_t *copy = json_deep_copy(json_object_get(newest->label.graph, "sections"));
        json_array_extend(scan->sections, copy);
        json_decref(copy);
    }
}

enum evidence {
    BY_ID_AND_LABEL,
    BY_LABEL,
    BY_ID,
    BY_SIZE,
    EVIDENCE_COUNT,
};

static bool matches(const struct given_disk *disk, const json_t *section, enum evidence evidence)
{
    const json_t *own = graph_own_disk(disk->label.graph);
    bool is_named = own && is_same_section(own, section);
    enum fit fit = disk_fit(disk, section);

    if (disk->is_taken)
        return false;
    if (evidence == BY_ID_AND_LABEL || evidence == BY_LABEL)
        return is_named && (evidence == BY_LABEL || fit == FITS_BY_ID);
    return evidence == BY_ID ? fit == FITS_BY_ID : !own && fit == FITS_BY_SIZE;
}

static size_t count_unplaced(const struct scan *scan, uint64_t size)
{
    const json_t *section;
    size_t index, count = 0;

    json_array_foreach (scan->sections, index, section)
        count += !json_object_get(section, "found") && json_member_bits(section, "size") == size;
    return count;
}

/* Prefers a disk to its older clone. Returns NULL if two disks fit equally, and never guesses. */
static struct given_disk *choose_disk(const struct scan *scan, const json_t *section,
                                      enum evidence evidence)
{
    struct given_disk *found = NULL;
    bool has_rival = false;

    for_each_disk (disk, scan) {
        if (!matches(disk, section, evidence) || (found && is_newer(scan, found, disk)))
            continue;
        has_rival = found && !is_newer(scan, disk, found);
        found = disk;
    }
    if (has_rival || (found && evidence == BY_SIZE && count_unplaced(scan, found->size) != 1))
        return NULL;
    return found;
}

/* A clone may have been put where the disk was, and so have its inode. */
static bool has_newer_copy(const struct scan *scan, const struct given_disk *disk,
                           const json_t *section)
{
    for_each_disk (other, scan)
        if (matches(other, section, BY_LABEL) &&
            uuids_are_equal(other->label.store, disk->label.store) &&
            other->label.generation > disk->label.generation)
            return true;
    return false;
}

static void place_disks(struct scan *scan, enum evidence evidence)
{
    json_t *section;
    size_t index;

    json_array_foreach (scan->sections, index, section) {
        bool is_wanted = json_object_get(section, "path-key") && !json_object_get(section, "found");
        struct given_disk *found = is_wanted ? choose_disk(scan, section, evidence) : NULL;

        if (!found || has_newer_copy(scan, found, section))
            continue;

        json_object_set_new(section, "found", json_bytes(stable_path(found->path)));
        json_object_set_new(section, "is-guess", json_boolean(evidence == BY_SIZE));
        found->is_taken = true;
    }
}

static void remark_on_the_rest(struct scan *scan)
{
    for_each_disk (disk, scan)
        if (graph_own_disk(disk->label.graph) && !disk->is_taken)
            disk->remark = "it is a clone, a former member, or has the names of another hierarchy";
}

/* An encrypting layer that names a key file gets the one that was given. */
static void replace_key_files(const struct scan *scan, const char *key_file)
{
    char *path = path_from(NULL, key_file);
    json_t *section, *pair;
    size_t index, pair_index;

    json_array_foreach (scan->sections, index, section)
        json_array_foreach (json_object_get(section, "keys"), pair_index, pair)
            if (json_member_is_true(section, "encrypts") &&
                strcmp(config_copy_word(pair, 0), "key-file") == 0)
                json_array_set_new(pair, 1, json_bytes(path));
    free(path);
}

static int fail_without_label(const struct scan *scan, struct error *error)
{
    for_each_disk (disk, scan)
        if (disk->remark)
            return FAIL(error, ENOENT, "the label on %s does not count: %s", disk->path,
                        disk->remark);
    return FAIL(error, ENOENT, "there is no Viola label on the disks given");
}

static int describe(struct scan *scan, const char *key_file, json_t *reply, struct error *error)
{
    drop_clients_labels(scan);
    add_newest_graphs(scan);
    if (!json_array_size(scan->sections))
        return fail_without_label(scan, error);
    for (enum evidence evidence = 0; evidence < EVIDENCE_COUNT; evidence++)
        place_disks(scan, evidence);
    remark_on_the_rest(scan);
    if (key_file)
        replace_key_files(scan, key_file);

    char *text = scan_write_config(scan->sections, scan->disks, scan->count);
    json_object_set_new(reply, "result", json_pack("{s:o}", "config", json_text(text)));
    free(text);
    return 0;
}

void run_scan(const struct invocation *invocation, json_t *reply)
{
    struct scan scan = {must_calloc(invocation->argument_count, sizeof(*scan.disks)), 0,
                        json_array()};
    const char *key_file = option_value(invocation, OPTION_KEY_FILE);
    struct error error;
    int err =
        key_file && access(key_file, R_OK) < 0 ? fail_errno(&error, "cannot read %s", key_file) : 0;

    for (size_t i = 0; !err && i < invocation->argument_count; i++)
        err = add_disk(&scan, invocation->arguments[i], &error);
    if (err || describe(&scan, key_file, reply, &error) < 0)
        reply_fail(reply, EXIT_FAILED, &error);
    for_each_disk (disk, &scan)
        disk_close(disk);
    json_decref(scan.sections);
    free(scan.disks);
}

void print_scan(const json_t *result)
{
    fputs(json_member_text(result, "config"), stdout);
}
