/* scan_text.c: the sections that `scan` has found, as a config. */
#include <stdio.h>
#include <string.h>

#include "base/log.h"
#include "base/text.h"
#include "config/document.h"
#include "scan.h"
#include "store/label/label.h"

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

    if (!type || !name || !is_valid_name(type) || !is_valid_name(name))
        return;
    fprintf(stream, "\n[%s %s]\n", type, name);
    if (path_key && !found)
        fputs("# Not recognised among the disks given; this is where it last was.\n", stream);
    if (json_member_is_true(section, "is-guess"))
        fputs("# Recognised only by its size; check that this is the right disk.\n", stream);
    json_array_foreach (json_object_get(section, "keys"), index, pair) {
        if (!is_valid_name(config_copy_word(pair, 0)))
            continue;
        fprintf(stream, "%s = ", config_copy_word(pair, 0));
        write_value(stream, found && config_copy_word(pair, 0) == path_key
                                ? found
                                : config_copy_word(pair, 1));
    }
}

char *scan_write_config(const json_t *sections, const struct given_disk *disks, size_t count)
{
    char *text = NULL, path[PAGE_BYTES];
    size_t length, index;
    FILE *stream = open_memstream(&text, &length);
    const json_t *section;

    if (!stream)
        log_fatal("out of memory");
    fputs("# From the labels on the disks.\n", stream);
    for (const struct given_disk *disk = disks; disk < disks + count; disk++) {
        text_escape(path, sizeof(path), disk->path);
        if (disk->remark)
            fprintf(stream, "# The label on %s is left out: %s.\n", path, disk->remark);
    }
    json_array_foreach (sections, index, section)
        write_section(stream, section);
    fclose(stream);
    return text;
}
