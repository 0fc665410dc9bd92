/* scan.c: a config from the labels on some disks. It only reads. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/backing.h"
#include "base/fs.h"
#include "base/text.h"
#include "ctl.h"
#include "store/label.h"
#include "store/sketch.h"

/* A store on a slice starts anywhere. It is looked for at each sector of the first stretch, and at
 * each MiB of the second. */
#define SEARCHED_BY_SECTOR (4 * MIB)
#define SEARCHED_BY_MIB (16384 * MIB)

struct given_disk {
    const char *path;
    uint64_t size, id;
    json_t *graph; /* beside its label, if it has one */
    bool is_taken;
};

struct scan {
    struct given_disk *disks;
    size_t count;
    json_t *sections;
    json_t *reply;
};

/* From the JSON that follows the first 4 KiB of either copy of a LUKS2 header. */
static json_t *graph_in_token(int fd, uint64_t offset)
{
    static char text[64 * KIB];
    json_t *header = NULL, *graph = NULL, *token;
    const char *number;

    if (pread(fd, text, sizeof(text) - 1, (off_t)(offset + 4 * KIB)) > 0)
        header = json_loads(text, 0, NULL);
    json_object_foreach (json_object_get(header, "tokens"), number, token)
        if (!graph && json_member_interned(token, "type") == text_intern("viola") &&
            json_member_text(token, "graph"))
            graph = json_loads(json_member_text(token, "graph"), 0, NULL);
    json_decref(header);
    return graph;
}

/* `offset` is where either front may be, or a LUKS header. */
static json_t *graph_at(int fd, uint64_t offset)
{
    static uint64_t block[GRAPH_BYTES / 8];
    struct label label;
    json_t *graph = NULL;

    if (pread(fd, &label, sizeof(label), (off_t)offset) != sizeof(label))
        return NULL;
    if (memcmp(&label, "LUKS\xba\xbe", 6) == 0 || memcmp(&label, "SKUL\xba\xbe", 6) == 0)
        return graph_in_token(fd, offset);
    if (!label_is_valid(&label) || label.seal.version > FORMAT_VERSION)
        return NULL;
    for (unsigned front = 0; !graph && front < FRONT_COUNT; front++)
        if (pread(fd, block, sizeof(block),
                  (off_t)(offset + front * FRONT_STRIDE + GRAPH_OFFSET)) == sizeof(block))
            graph = sketch_parse(block, label.seal.owner);
    return graph;
}

static int examine(struct given_disk *disk, struct error *error)
{
    int fd = open(disk->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    off_t size = fd < 0 ? -1 : lseek(fd, 0, SEEK_END);
    int err = size < 0 ? fail_errno(error, "cannot read %s", disk->path) : 0;

    disk->size = err ? 0 : (uint64_t)size;
    disk->id = backing_of(disk->path).lasting;
    if (!err)
        posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
    for (uint64_t offset = 0; !disk->graph && offset < min_u64(disk->size, SEARCHED_BY_MIB);
         offset += offset < SEARCHED_BY_SECTOR ? 512 : MIB)
        disk->graph = graph_at(fd, offset);
    if (fd >= 0)
        close(fd);
    return err;
}

static bool is_same_section(const json_t *a, const json_t *b)
{
    return json_equal(json_object_get(a, "name"), json_object_get(b, "name")) &&
           (json_member_interned(a, "type") == text_intern("export")) ==
               (json_member_interned(b, "type") == text_intern("export"));
}

static void add_sections(struct scan *scan, const json_t *graph)
{
    json_t *section, *known;
    size_t index, known_index;

    json_array_foreach (json_object_get(graph, "sections"), index, section) {
        bool is_new = json_member_text(section, "type") && json_member_text(section, "name");

        json_array_foreach (scan->sections, known_index, known)
            is_new &= !is_same_section(section, known);
        if (is_new)
            json_array_append(scan->sections, section);
    }
}

/* The disk on which a node's first bytes lie, as far as the config tells. */
static const json_t *first_disk_of(const json_t *graph, const char *name)
{
    const json_t *section = sketch_find(graph, name), *pair;
    size_t index;

    for (int depth = 0;
         section && !json_object_get(section, "path-key") && depth < CONFIG_MAX_DEPTH; depth++) {
        char child[CONFIG_MAX_NAME + 1] = "";

        json_array_foreach (json_object_get(section, "keys"), index, pair)
            if (strcmp(sketch_word(pair, 0), "on") == 0)
                sscanf(sketch_word(pair, 1), " %64[A-Za-z0-9_.-]", child);
        section = sketch_find(graph, child);
    }
    return section;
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
    bool has_id = disk->id && disk->id == json_member_bits(section, "id");
    const json_t *labelled = first_disk_of(disk->graph, json_member_text(disk->graph, "holder"));

    if (disk->is_taken)
        return false;
    if (evidence == BY_ID_AND_LABEL)
        return has_id && disk->graph;
    if (evidence == BY_LABEL)
        return labelled && is_same_section(labelled, section);
    return evidence == BY_ID ? has_id
                             : !disk->graph && disk->size == json_member_bits(section, "size");
}

static size_t count_unplaced(const struct scan *scan, uint64_t size)
{
    const json_t *section;
    size_t index, count = 0;

    json_array_foreach (scan->sections, index, section)
        count += !json_object_get(section, "found") && json_member_bits(section, "size") == size;
    return count;
}

/* A guess is never made between two disks. */
static void place_disks(struct scan *scan, enum evidence evidence)
{
    json_t *section;
    size_t index;

    json_array_foreach (scan->sections, index, section) {
        struct given_disk *found = NULL;
        size_t count = 0;

        if (!json_object_get(section, "path-key") || json_object_get(section, "found"))
            continue;
        for (struct given_disk *disk = scan->disks; disk < scan->disks + scan->count; disk++) {
            if (matches(disk, section, evidence)) {
                found = disk;
                count++;
            }
        }
        if (count != 1 || (evidence == BY_SIZE && count_unplaced(scan, found->size) != 1))
            continue;

        char *path = path_from(NULL, found->path);
        json_object_set_new(section, "found", json_bytes(path));
        found->is_taken = true;
        free(path);
    }
}

static void write_value(FILE *stream, const char *value)
{
    bool is_plain =
        *value && !strpbrk(value, "#;\"'\\\t") && *value != ' ' && value[strlen(value) - 1] != ' ';

    fputs(is_plain ? "" : "\"", stream);
    for (; *value; value++)
        fprintf(stream, !is_plain && strchr("\"\\", *value) ? "\\%c" : "%c",
                (unsigned char)*value < ' ' && *value != '\t' ? '?' : *value);
    fputs(is_plain ? "\n" : "\"\n", stream);
}

static void write_section(FILE *stream, const json_t *section)
{
    const char *path_key = json_member_interned(section, "path-key");
    const char *found = json_member_interned(section, "found");
    const char *type = json_member_text(section, "type"), *name = json_member_text(section, "name");
    const json_t *pair;
    size_t index;

    if (!is_valid_name(type) || !is_valid_name(name))
        return;
    fprintf(stream, "\n[%s %s]\n", type, name);
    if (path_key && !found)
        fputs("# Not recognised among the disks given; this is where it last was.\n", stream);
    json_array_foreach (json_object_get(section, "keys"), index, pair) {
        if (!is_valid_name(sketch_word(pair, 0)))
            continue;
        fprintf(stream, "%s = ", sketch_word(pair, 0));
        write_value(stream,
                    found && sketch_word(pair, 0) == path_key ? found : sketch_word(pair, 1));
    }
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
                strcmp(sketch_word(pair, 0), "key-file") == 0)
                json_array_set_new(pair, 1, json_bytes(path));
    free(path);
}

static void write_config(const struct scan *scan)
{
    char *text = NULL;
    size_t length, index;
    FILE *stream = open_memstream(&text, &length);
    const json_t *section;

    fputs("# From the labels on the disks.\n", stream);
    json_array_foreach (scan->sections, index, section)
        write_section(stream, section);
    fclose(stream);
    json_object_set_new(scan->reply, "result", json_pack("{s:o}", "config", json_text(text)));
    free(text);
}

void run_scan(const struct invocation *invocation, json_t *reply)
{
    struct scan scan = {must_calloc(invocation->argument_count, sizeof(*scan.disks)),
                        invocation->argument_count, json_array(), reply};
    struct error error = {"there is no Viola label on the disks given"};
    int err = option_value(invocation, OPTION_KEY_FILE) &&
                      access(option_value(invocation, OPTION_KEY_FILE), R_OK) < 0
                  ? fail_errno(&error, "cannot read %s", option_value(invocation, OPTION_KEY_FILE))
                  : 0;

    for (size_t i = 0; !err && i < scan.count; i++) {
        scan.disks[i].path = invocation->arguments[i];
        err = examine(&scan.disks[i], &error);
        add_sections(&scan, scan.disks[i].graph);
    }
    for (enum evidence evidence = 0; evidence < EVIDENCE_COUNT; evidence++)
        place_disks(&scan, evidence);
    if (option_value(invocation, OPTION_KEY_FILE))
        replace_key_files(&scan, option_value(invocation, OPTION_KEY_FILE));
    if (err || !json_array_size(scan.sections))
        reply_fail(reply, EXIT_FAILED, &error);
    else
        write_config(&scan);
    for (size_t i = 0; i < scan.count; i++)
        json_decref(scan.disks[i].graph);
    json_decref(scan.sections);
    free(scan.disks);
}

void print_scan(const json_t *result)
{
    fputs(json_member_text(result, "config"), stdout);
}
