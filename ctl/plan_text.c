/* plan_text.c: the config, from the disks up, with a comment on why each layer is there. */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "base/units.h"
#include "plan.h"

#define COMMENT_WIDTH 96
#define DEFAULT_VOLUME "data"

struct writer {
    FILE *out;
    const struct needs *needs;
    const struct layout *layout;
    json_t *layers;
    char *top; /* the names that the next layer lies on */
};

static void comment(struct writer *writer, const char *format, ...) PRINTF(2);

static void comment(struct writer *writer, const char *format, ...)
{
    struct error text;
    va_list arguments;

    va_start(arguments, format);
    error_vformat(&text, format, arguments);
    va_end(arguments);
    for (const char *at = text.text; *at;) {
        const char *space = strlen(at) > COMMENT_WIDTH ? memrchr(at, ' ', COMMENT_WIDTH) : NULL;
        size_t length = space ? (size_t)(space - at) : strlen(at);

        fprintf(writer->out, "# %.*s\n", (int)length, at);
        at += length + (space != NULL);
    }
}

static void write_path(FILE *out, const char *key, const char *path)
{
    bool is_plain = !strpbrk(path, " \"\\#;'\xc2\xef");

    fprintf(out, "%s = %s", key, is_plain ? "" : "\"");
    for (; *path; path++)
        fprintf(out, *path == '"' || *path == '\\' ? "\\%c" : "%c", *path);
    fputs(is_plain ? "\n" : "\"\n", out);
}

/* In the largest unit that is exact. */
static void write_size(FILE *out, uint64_t size)
{
    size_t unit = 0;

    for (; unit < 4 && size % 1024 == 0; size /= 1024)
        unit++;
    fprintf(out, "%ju%.*s\n", (uintmax_t)size, unit != 0, &" KMGT"[unit]);
}

/* Returns the section's name, which the caller frees. */
static char *begin_section(struct writer *writer, const char *type, const char *suffix,
                           const char *why)
{
    char *name = must_format("%s%s%s", writer->needs->name, *suffix ? "-" : "", suffix);

    fputc('\n', writer->out);
    if (why) {
        comment(writer, "%s", why);
        json_array_append_new(writer->layers,
                              json_pack("{s:s, s:s, s:s}", "name", name, "type", type, "why", why));
    }
    fprintf(writer->out, "[%s %s]\n", type, name);
    return name;
}

static void stack(struct writer *writer, const char *type, const char *suffix, const char *why)
{
    char *name = begin_section(writer, type, suffix, why);

    fprintf(writer->out, "on = %s\n", writer->top);
    free(writer->top);
    writer->top = name;
}

static void write_disks(struct writer *writer, const struct disks *disks, const char *stem,
                        const char *why)
{
    const char *why_checksum =
        writer->layout->survives
            ? "A checksum beneath each member notices a block that has rotted, so that the array "
              "can repair it from the others."
            : "A checksum notices a block that has rotted. With no redundancy that is an error, "
              "and not wrong data.";
    char *names = must_strdup("");

    for (size_t i = 0; i < disks->count; i++) {
        char suffix[32];

        snprintf(suffix, sizeof(suffix), "%s%zu", stem, i);
        writer->top = begin_section(writer, "disk", suffix, i ? NULL : why);
        write_path(writer->out, "path", disks->items[i].path);
        if (disks->items[i].is_new) {
            fputs("size = ", writer->out);
            write_size(writer->out, disks->items[i].size);
        }
        snprintf(suffix, sizeof(suffix), "%s%zu-sum", stem, i);
        if (writer->needs->has_checksums)
            stack(writer, "checksum", suffix,
                  i || disks != &writer->needs->disks ? NULL : why_checksum);

        char *longer = must_format("%s%s%s", names, i ? " " : "", writer->top);
        free(names);
        free(writer->top);
        names = longer;
    }
    writer->top = names;
}

static void write_joint(struct writer *writer)
{
    const struct layout *layout = writer->layout;
    const char *why =
        layout->level == 0   ? "Level 0 stripes the disks for speed and size, with no redundancy."
        : layout->level == 1 ? "Level 1 keeps everything on every disk."
        : layout->level == 10
            ? "Level 10 mirrors pairs of neighbours. It holds less than level 5, but the small "
              "writes of this workload need no parity."
        : layout->level == 5
            ? "Level 5 spends one disk's worth on parity. Its journal keeps a crash from harming "
              "other data, even with a disk lost."
            : "Level 6 spends two disks' worth on parity. Its journal keeps a crash from harming "
              "other data, even with disks lost.";

    if (layout->joint == END_TO_END)
        stack(writer, "concat", "all", "The disks differ in size, so they lie end to end.");
    if (layout->joint != ARRAY)
        return;
    stack(writer, "raid", "raid", why);
    fprintf(writer->out, "level = %u\n", layout->level);
    if (layout->level != 1 && writer->needs->workload != GENERAL)
        fprintf(writer->out, "chunk = %s\n",
                writer->needs->workload == ARCHIVE ? "1M  # long runs for streams"
                                                   : "64K  # a small first write fills less");
}

static void write_cache(struct writer *writer)
{
    const struct needs *needs = writer->needs;
    char *slow = writer->top;
    struct error why;

    write_disks(writer, &needs->fast, "fast", "The faster devices.");
    if (needs->fast.count > 1) {
        stack(writer, "raid", "fast", "They mirror each other, so that the cache can lose one.");
        fputs("level = 1\n", writer->out);
    }
    error_format(&why, "The cache keeps busy blocks on the faster devices%s. %s",
                 needs->key_file ? ", and lies beneath the encryption so that they get no plaintext"
                                 : "",
                 writer->layout->writes_back ? "Writes wait only for those."
                 : needs->workload == ARCHIVE
                     ? "An archive gains nothing by caching writes, so they go through."
                     : "Writes go through, since it would hold their only copy; with one fast "
                       "device more than may fail, it could take them too.");

    char *fast = writer->top;
    writer->top = slow;
    stack(writer, "cache", "cache", why.text);
    fprintf(writer->out, "with = %s\nmode = %s\n", fast,
            writer->layout->writes_back ? "write-back" : "write-through");
    free(fast);
}

static void write_export(struct writer *writer, const char *name, const char *volume)
{
    fprintf(writer->out,
            "\n[export %s]\non = %s%s%s\n# To have it as /dev/viola/%s too:\n# device = auto\n",
            name, writer->top, *volume ? "/" : "", volume, name);
}

static void write_pool(struct writer *writer)
{
    const struct needs *needs = writer->needs;
    struct planned_volume fallback = {DEFAULT_VOLUME,
                                      .size = align_down(writer->layout->usable / 4 * 3, MIB)};
    const struct planned_volume *volumes = needs->volume_count ? needs->volumes : &fallback;
    size_t count = max_u64(needs->volume_count, 1);

    stack(writer, "pool", "",
          needs->has_snapshots
              ? "The pool holds thin volumes and their snapshots, which share the free space."
              : "The pool holds thin volumes, which share the space and can grow.");
    for (size_t i = 0; i < count; i++) {
        fprintf(writer->out, "volume = %s ", volumes[i].name);
        write_size(writer->out, volumes[i].size);
    }
    if (needs->has_snapshots)
        fprintf(writer->out,
                "# Take one with 'violactl snapshot %s/%s@NAME', or on a schedule:\n"
                "# snapshot-every = 1h\n# snapshot-keep = 24\n",
                needs->name, volumes[0].name);
    for (size_t i = 0; i < count; i++)
        write_export(writer, volumes[i].name, volumes[i].name);
    if (needs->has_snapshots)
        fprintf(writer->out,
                "\n# Serves each snapshot, as %s-snapshots/%s@NAME.\n"
                "[export %s-snapshots]\non = %s/*\nread-only = yes\n",
                needs->name, volumes[0].name, needs->name, needs->name);
}

static void write_summary(struct writer *writer)
{
    const struct needs *needs = writer->needs;
    const struct layout *layout = writer->layout;

    comment(writer, "Usable capacity: about %s, from %zu disk%s.", format_size(layout->usable).text,
            needs->disks.count, needs->disks.count == 1 ? "" : "s");
    if (layout->survives)
        comment(writer,
                "Survives: the loss of any %ju of them%s, also during a crash or a power cut.",
                (uintmax_t)layout->survives, layout->level == 10 ? " (or one of each pair)" : "");
    else
        comment(writer, "Survives: crashes and power cuts, but not the loss of a disk.");
    if (!needs->has_checksums)
        comment(writer, "Without checksums, a read does not notice a block that has rotted.");
    if (layout->survives > needs->survive)
        comment(writer, "That is more than was asked: only a mirror bears over two, and "
                        "--survive 2 would hold more.");
    if (layout->unused)
        comment(writer,
                "%s of the larger disks stays unused, since an array takes the same from each.",
                format_size(layout->unused).text);
    if (needs->key_file && access(needs->key_file, F_OK) < 0)
        comment(writer, "The key file is not there yet: under umask 077, fill it with 32 bytes "
                        "from /dev/urandom.");
    comment(writer, "Save this in /etc/viola/conf.d/, and run 'violactl init', which formats only "
                    "blank disks.");
}

json_t *layout_describe(const struct needs *needs, const struct layout *layout)
{
    char *text = NULL;
    size_t length = 0;
    struct writer writer = {open_memstream(&text, &length), needs, layout, json_array()};

    if (!writer.out)
        log_fatal("out of memory");
    write_summary(&writer);
    write_disks(&writer, &needs->disks, "d", "The disks that hold the data.");
    write_joint(&writer);
    if (needs->fast.count)
        write_cache(&writer);
    if (needs->key_file) {
        stack(&writer, "crypt", "crypt",
              "LUKS2 encrypts all above it. Keep a copy of the key elsewhere: nothing opens "
              "without it.");
        write_path(writer.out, "key-file", needs->key_file);
    }
    if (layout->has_pool)
        write_pool(&writer);
    else
        write_export(&writer, needs->name, "");
    fclose(writer.out);

    json_t *result =
        json_pack("{s:s, s:o, s:o, s:o}", "config", text, "usable", json_bits(layout->usable),
                  "survives", json_bits(layout->survives), "layers", writer.layers);
    free(writer.top);
    free(text);
    return result;
}
