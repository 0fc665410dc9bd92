/* plan_text.c: the config, from the disks up, with a comment on why each layer is there. */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "base/units.h"
#include "plan.h"

#define COMMENT_WIDTH 96
#define DEFAULT_VOLUME "data"
#define LUKS_HEADER "16M"

struct writer {
    FILE *out;
    const struct needs *needs;
    const struct layout *layout;
    bool is_trial;
    json_t *layers;
    char *top; /* the names that the next layer lies on */
    char *text;
    size_t length;
};

FILE *open_text(char **text, size_t *length)
{
    FILE *out = open_memstream(text, length);

    if (!out)
        log_fatal("out of memory");
    return out;
}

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

void write_key(FILE *out, const char *key, const char *value)
{
    bool is_plain = !strpbrk(value, " \"\\#;'\xc2\xef");

    fprintf(out, "%s = %s", key, is_plain ? "" : "\"");
    for (; *value; value++)
        fprintf(out, *value == '"' || *value == '\\' ? "\\%c" : "%c", *value);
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

void write_disk_keys(FILE *out, const struct disk *disk)
{
    write_key(out, "path", disk->path);
    if (disk->is_new) {
        fputs("size = ", out);
        write_size(out, disk->size);
    }
}

struct error describe_use(uint64_t size, uint64_t most_used)
{
    struct error use;

    error_format(&use, "%s of its %s", size <= most_used ? "all" : format_size(most_used).text,
                 format_size(size).text);
    return use;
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

/* In a trial only the header's size matters, and no key is needed. */
static void write_crypt(struct writer *writer, const char *suffix, const char *why)
{
    stack(writer, writer->is_trial ? "slice" : "crypt", suffix, why);
    if (writer->is_trial)
        fputs("offset = " LUKS_HEADER "\n", writer->out);
    else
        write_key(writer->out, "key-file", writer->needs->key_file);
}

static void write_own_crypt(struct writer *writer, const char *disk, bool explains)
{
    AUTO_FREE char *suffix = must_format("%s-crypt", disk);

    write_crypt(writer, suffix,
                explains ? "LUKS2 encrypts each disk, and the disks of a key-group open together. "
                           "Keep a copy of the key elsewhere: nothing opens without it. With "
                           "discard, a disk learns, and shows, which of its parts are unused."
                         : NULL);
    if (!writer->is_trial)
        fprintf(writer->out, "key-group = %s\ndiscard = yes\n", writer->needs->name);
}

static void write_checksum(struct writer *writer, const char *disk, bool explains)
{
    AUTO_FREE char *suffix = must_format("%s-sum", disk);
    const char *why =
        writer->layout->survives
            ? "A checksum beneath each member notices a block that has rotted, so that the array "
              "can repair it from the others."
            : "A checksum notices a block that has rotted. With no redundancy that is an error, "
              "and not wrong data.";

    stack(writer, "checksum", suffix, explains ? why : NULL);
}

static void write_disks(struct writer *writer, const struct disks *disks, const char *stem,
                        const char *why)
{
    const struct needs *needs = writer->needs;
    bool is_log = writer->layout->joint == LOG;
    char *names = must_strdup("");

    for (size_t i = 0; i < disks->count; i++) {
        AUTO_FREE char *disk = must_format("%s%zu", stem, needs->first_number + i);
        bool explains = !i && disks == &needs->disks;

        writer->top =
            begin_section(writer, writer->is_trial ? "memory" : "disk", disk, i ? NULL : why);
        if (writer->is_trial)
            fprintf(writer->out, "size = %ju\n", (uintmax_t)disks->items[i].size);
        else
            write_disk_keys(writer->out, &disks->items[i]);
        if (is_log && needs->key_file)
            write_own_crypt(writer, disk, explains);
        if (!is_log && needs->has_checksums)
            write_checksum(writer, disk, explains);

        char *longer = must_format("%s%s%s", names, i ? " " : "", writer->top);
        free(names);
        free(writer->top);
        names = longer;
    }
    writer->top = names;
}

static void write_log(struct writer *writer)
{
    const struct needs *needs = writer->needs;

    stack(writer, "log", "log",
          writer->layout->survives
              ? "The log stripes all writes over the disks, with parity. It checks each block that "
                "it reads, and repairs it. You can add and remove disks, and change the parity."
              : "The log spreads all writes over the disks, and checks each block that it reads. "
                "You can add and remove disks, and give it parity later.");
    fprintf(writer->out, "parity = %ju\n", (uintmax_t)writer->layout->survives);
    if (needs->compress)
        fprintf(writer->out, "compress = %s\n", needs->compress);
    fprintf(writer->out, "volume = %s\n", needs->name);
    free(writer->top);
    writer->top = must_format("%s-log/%s", needs->name, needs->name);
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

    if (layout->joint == LOG)
        write_log(writer);
    if (layout->joint == END_TO_END)
        stack(writer, "concat", "all", "The disks differ in size, so they lie end to end.");
    if (layout->joint != ARRAY)
        return;
    stack(writer, "raid", "raid", why);
    fprintf(writer->out, "level = %u\n", layout->level);
    if (layout->level != 1 && writer->needs->workload == ARCHIVE)
        fputs("chunk = 1M  # long runs for streams\n", writer->out);
}

static const char *why_cache_mode(const struct writer *writer)
{
    if (writer->layout->writes_back)
        return "Writes wait only for those.";
    if (writer->layout->joint == LOG)
        return "Writes go through, since the log gathers small writes by itself.";
    if (writer->needs->workload == ARCHIVE)
        return "An archive gains nothing by caching writes, so they go through.";
    return "Writes go through, since it would hold their only copy; with one fast device more "
           "than may fail, it could take them too.";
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
                 needs->key_file && writer->layout->joint != LOG
                     ? ", and lies beneath the encryption so that they get no plaintext"
                     : "",
                 why_cache_mode(writer));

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
    uint64_t room = writer->layout->room;
    /* Snapshots need room beside the volume. */
    struct planned_volume fallback = {
        DEFAULT_VOLUME, .size = needs->has_snapshots ? align_down(room / 4 * 3, MIB) : room};
    const struct planned_volume *volumes = needs->volume_count ? needs->volumes : &fallback;
    size_t count = max_u64(needs->volume_count, 1);

    stack(writer, "pool", "",
          "The pool holds thin volumes and their snapshots, which share the free space.");
    if (writer->is_trial)
        return;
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
        write_export(writer,
                     needs->volume_count || needs->has_snapshots ? volumes[i].name : needs->name,
                     volumes[i].name);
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

    comment(writer, "These figures are as planned. After a change, see 'violactl status'.");
    comment(writer, "Usable capacity: about %s, from %zu disk%s.", format_size(layout->usable).text,
            needs->disks.count, needs->disks.count == 1 ? "" : "s");
    for (size_t i = 0; i < needs->disks.count; i++)
        comment(writer, "  %s-d%zu: uses %s", needs->name, i,
                describe_use(needs->disks.items[i].size, layout->most_used).text);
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
    if (layout->why_no_log)
        comment(writer, "There is no log, because %s. So disks cannot be added and removed freely.",
                layout->why_no_log);
    if (needs->key_file && access(needs->key_file, F_OK) < 0)
        comment(writer, "The key file is not there yet: under umask 077, fill it with 32 bytes "
                        "from /dev/urandom.");
    comment(writer, "Save this in /etc/viola/conf.d/, and run 'violactl init', which formats only "
                    "blank disks.");
}

static void begin(struct writer *writer)
{
    writer->out = open_text(&writer->text, &writer->length);
    writer->layers = json_array();
}

static char *end(struct writer *writer)
{
    fclose(writer->out);
    json_decref(writer->layers);
    free(writer->top);
    return writer->text;
}

static void write_base(struct writer *writer)
{
    write_disks(writer, &writer->needs->disks, "d", "The disks that hold the data.");
    write_joint(writer);
}

static void write_stack(struct writer *writer)
{
    const struct needs *needs = writer->needs;

    write_base(writer);
    if (needs->fast.count && !writer->is_trial)
        write_cache(writer);
    if (needs->key_file && writer->layout->joint != LOG)
        write_crypt(writer, "crypt",
                    "LUKS2 encrypts all above it. Keep a copy of the key elsewhere: nothing opens "
                    "without it.");
    if (writer->layout->has_pool)
        write_pool(writer);
    else if (!writer->is_trial)
        write_export(writer, needs->name, "");
}

char *layout_trial_text(const struct needs *needs, const struct layout *layout)
{
    struct writer writer = {.needs = needs, layout, .is_trial = true};

    begin(&writer);
    write_stack(&writer);
    return end(&writer);
}

char *layout_log_text(const struct needs *needs, const struct layout *layout)
{
    struct writer writer = {.needs = needs, layout};

    begin(&writer);
    write_base(&writer);
    return end(&writer);
}

json_t *layout_describe(const struct needs *needs, const struct layout *layout)
{
    struct writer writer = {.needs = needs, layout};
    json_t *disks = json_array();

    for (size_t i = 0; i < needs->disks.count; i++) {
        const struct disk *disk = &needs->disks.items[i];

        json_array_append_new(disks, json_pack("{s:s, s:o, s:o}", "path", disk->path, "size",
                                               json_bits(disk->size), "used",
                                               json_bits(min_u64(disk->size, layout->most_used))));
    }
    begin(&writer);
    write_summary(&writer);
    write_stack(&writer);

    json_t *layers = json_incref(writer.layers);
    AUTO_FREE char *text = end(&writer);
    return json_pack("{s:s, s:o, s:o, s:o, s:o}", "config", text, "usable",
                     json_bits(layout->usable), "survives", json_bits(layout->survives), "disks",
                     disks, "layers", layers);
}
