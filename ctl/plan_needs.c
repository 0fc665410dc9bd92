/* plan_needs.c: the options, and the sizes of the disks that they name. Nothing is written. */
#include <fcntl.h>
#include <stdlib.h>
#include <strings.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "base/fs.h"
#include "base/key_file.h"
#include "base/text.h"
#include "base/units.h"
#include "plan.h"
#include "stable_path.h"

#define SMALLEST_DISK (64 * MIB)
#define LONGEST_NAME 48 /* the names of the other nodes add to it */

static int read_path(const char *text, size_t length, const char **path, struct error *error)
{
    char *given = must_format("%.*s", (int)length, text);
    char escaped[PAGE_BYTES];

    *path = stable_path(given);
    text_escape(escaped, sizeof(escaped), *path);
    free(given);
    return length && strcmp(escaped, *path) == 0
               ? 0
               : FAIL(error, EINVAL, "'%.200s' is not a path that a config can hold", text);
}

/* From sysfs, which needs no right to open the device. */
static uint64_t size_of_device(dev_t device)
{
    char *text = read_attribute("/sys/dev/block/%u:%u/size", major(device), minor(device));
    uint64_t sectors = text ? strtoull(text, NULL, 10) : 0;

    free(text);
    return sectors * 512;
}

static uint64_t size_of(const struct stat *file)
{
    return S_ISBLK(file->st_mode) ? size_of_device(file->st_rdev) : (uint64_t)file->st_size;
}

uint64_t disk_size_at(const char *path)
{
    struct stat file;

    return stat(path, &file) < 0 ? 0 : size_of(&file);
}

/* A partition has no queue of its own, so its disk's counts. */
static bool is_solid_state(dev_t device)
{
    AUTO_FREE char *own =
        read_attribute("/sys/dev/block/%u:%u/queue/rotational", major(device), minor(device));
    AUTO_FREE char *whole =
        read_attribute("/sys/dev/block/%u:%u/../queue/rotational", major(device), minor(device));

    return own ? *own == '0' : whole && *whole == '0';
}

int disk_read(const char *text, struct disk *disk, struct error *error)
{
    struct stat file;
    const char *equals = stat(text, &file) < 0 ? strrchr(text, '=') : NULL;
    int err = read_path(text, equals ? (size_t)(equals - text) : strlen(text), &disk->path, error);

    if (err)
        return err;
    disk->is_new = stat(disk->path, &file) < 0;
    if (disk->is_new && !equals)
        return FAIL(error, ENOENT, "%s: %m; for an image to be created, write %s=SIZE", disk->path,
                    text);
    if (disk->is_new && parse_size(equals + 1, &disk->size, error) < 0)
        return -EINVAL;
    if (!disk->is_new && !S_ISBLK(file.st_mode) && !S_ISREG(file.st_mode))
        return FAIL(error, ENOTBLK, "%s is neither a block device nor an image", disk->path);
    if (!disk->is_new)
        disk->size = size_of(&file);
    disk->is_solid_state = !disk->is_new && S_ISBLK(file.st_mode) && is_solid_state(file.st_rdev);
    if (disk->size < SMALLEST_DISK || disk->size > UINT64_C(1) << 55)
        return FAIL(error, ENOSPC, "%s has %s; a plan takes disks of 64 MiB to 32 PiB", disk->path,
                    format_size(disk->size).text);
    return disk->is_new ? 0 : backing_check_unmounted(disk->path, error);
}

static int read_disks(const struct words *words, struct disks *disks, struct error *error)
{
    int err = 0;

    if (words->count > MOST_DISKS)
        return FAIL(error, E2BIG,
                    "a plan has at most %d disks; make a plan for each part, with --name",
                    MOST_DISKS);
    for (; !err && disks->count < words->count; disks->count++)
        err = disk_read(words->items[disks->count], &disks->items[disks->count], error);
    return err;
}

static int read_volume(struct needs *needs, const char *text, struct error *error)
{
    struct planned_volume *volume = APPEND(needs->volumes, needs->volume_count);
    size_t length = strcspn(text, "=");

    memcpy(volume->name, text, min_u64(length, VIOLA_MAX_GIVEN_NAME));
    if (!text[length] || length > VIOLA_MAX_GIVEN_NAME || !is_valid_name(volume->name))
        return FAIL(error, EINVAL, "'%.80s' is not NAME=SIZE, as in db=100G", text);
    for (const struct planned_volume *other = needs->volumes; other < volume; other++)
        if (strcmp(other->name, volume->name) == 0)
            return FAIL(error, EINVAL, "the volume '%s' is given twice", volume->name);
    if (parse_size(text + length + 1, &volume->size, error) < 0)
        return -EINVAL;
    return volume->size ? 0 : FAIL(error, EINVAL, "the volume '%s' has no size", volume->name);
}

static int read_workload(struct needs *needs, const char *text, struct error *error)
{
    static const struct {
        const char *name;
        enum workload workload;
    } hints[] = {{"general", GENERAL}, {"database", DATABASE},  {"random", DATABASE}, {"vm", VM},
                 {"archive", ARCHIVE}, {"sequential", ARCHIVE}, {"scan", SCAN}};

    for (size_t i = 0; i < COUNT_OF(hints); i++) {
        needs->workload = hints[i].workload;
        if (!text || strcasecmp(text, hints[i].name) == 0)
            return 0;
    }
    return FAIL(error, EINVAL,
                "the workload is general, database, vm, archive or scan, not '%.80s'", text);
}

static int read_choices(struct needs *needs, const struct invocation *invocation,
                        struct error *error)
{
    const char *layout = option_value(invocation, OPTION_LAYOUT);
    const char *codec = option_value(invocation, OPTION_COMPRESS);

    if (layout && strcasecmp(layout, "log") != 0 && strcasecmp(layout, "raid") != 0)
        return FAIL(error, EINVAL, "the layout is log or raid, not '%.80s'", layout);
    if (codec && strcasecmp(codec, "lz4") != 0 && strcasecmp(codec, "zstd") != 0)
        return FAIL(error, EINVAL, "--compress takes lz4 or zstd, not '%.80s'", codec);
    needs->joint = !layout ? ANY_JOINT : strcasecmp(layout, "log") == 0 ? LOG : ARRAY;
    needs->compress = codec;
    return read_workload(needs, option_value(invocation, OPTION_WORKLOAD), error);
}

int needs_read(struct needs *needs, const struct invocation *invocation, struct error *error)
{
    const char *survive = option_value(invocation, OPTION_SURVIVE);
    const char *key = option_value(invocation, OPTION_ENCRYPT);
    const struct words *volumes = &invocation->options[OPTION_VOLUME];

    *needs = (struct needs){.survive = invocation->options[OPTION_DISKS].count > 1,
                            .name = option_value(invocation, OPTION_NAME),
                            .has_snapshots = has_option(invocation, OPTION_SNAPSHOTS),
                            .has_checksums = !has_option(invocation, OPTION_NO_CHECKSUMS)};
    if (!needs->has_checksums && has_option(invocation, OPTION_CHECKSUMS))
        return FAIL(error, EINVAL, "--checksums and --no-checksums contradict each other");
    if (!has_option(invocation, OPTION_DISKS))
        return FAIL(error, EINVAL,
                    "a plan needs --disks, --add or --remove; see violactl plan --help");
    if (survive && parse_number(survive, &needs->survive, error) < 0)
        return FAIL(error, EINVAL, "--survive is a number of disks, not '%.80s'", survive);
    if (needs->name && (!is_valid_name(needs->name) || strlen(needs->name) > LONGEST_NAME))
        return FAIL(error, EINVAL, "--name is 1 to %d letters, digits, '_', '.' or '-'",
                    LONGEST_NAME);

    int err = read_choices(needs, invocation, error);
    for (size_t i = 0; !err && i < volumes->count; i++)
        err = read_volume(needs, volumes->items[i], error);
    if (!err && key)
        err = read_path(key, strlen(key), &needs->key_file, error);
    if (!err && key)
        err = key_file_check_private(needs->key_file, error);
    if (!err)
        err = read_disks(&invocation->options[OPTION_DISKS], &needs->disks, error);
    return err ? err : read_disks(&invocation->options[OPTION_FAST], &needs->fast, error);
}
