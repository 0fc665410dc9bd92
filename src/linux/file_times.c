/* file_times.c: which storage a path names, and proof that nobody has written or swapped it. */
#include "linux/file.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "base/fs.h"
#include "base/text.h"

#define LONGEST_TICK_MS 20

/* File times come from a clock that moves in ticks, so another write in the same tick would not
 * show. The kernel signals no tick, so this has to poll. */
static void await_next_tick(uint64_t changed)
{
    for (int i = 0; i < LONGEST_TICK_MS && clock_now(CLOCK_REALTIME_COARSE) <= changed; i++)
        usleep(1000);
}

/* The daemon's flushes leave the times unsaved, and a power cut would bring older ones back. */
static int sync_and_stat(const char *path, struct stat *status)
{
    AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC);

    if (fd < 0)
        return -1;

    return fsync(fd) < 0 ? -1 : fstat(fd, status);
}

/* What others have written to a loop device reaches its image only with a flush. */
static int stat_loop_image(const char *path, struct stat *status)
{
    AUTO_FREE char *image = read_attribute("/sys/dev/block/%u:%u/loop/backing_file",
                                           major(status->st_rdev), minor(status->st_rdev));

    return !image || sync_and_stat(path, status) < 0 ? -1 : sync_and_stat(image, status);
}

static struct file_times read_times(const char *path)
{
    struct stat status;

    /* A file system that counts in whole seconds proves nothing. */
    if (stat(path, &status) < 0 ||
        (S_ISBLK(status.st_mode) ? stat_loop_image : sync_and_stat)(path, &status) < 0 ||
        !S_ISREG(status.st_mode) || !status.st_ctim.tv_nsec)
        return (struct file_times){0};
    await_next_tick(nanoseconds_of(status.st_ctim));
    return (struct file_times){nanoseconds_of(status.st_mtim), nanoseconds_of(status.st_ctim)};
}

struct lookup {
    const char *path;
    struct backing backing;
    struct file_times times;
    uint64_t attachment;
};

static void look_up_backing(void *context)
{
    struct lookup *lookup = context;

    lookup->backing = backing_of(lookup->path);
}

struct backing file_backing_of(const char *path)
{
    struct lookup lookup = {path};

    viola_offload(look_up_backing, &lookup);
    return lookup.backing;
}

static void look_up_times(void *context)
{
    struct lookup *lookup = context;

    lookup->times = read_times(lookup->path);
}

struct file_times file_times_of(const char *path)
{
    struct lookup lookup = {path};

    viola_offload(look_up_times, &lookup);
    return lookup.times;
}

/* The kernel numbers each disk that appears, and a partition has the number of its disk. */
static void look_up_attachment(void *context)
{
    static const char *const places[] = {"diskseq", "../diskseq"};
    struct lookup *lookup = context;
    struct stat status;

    if (stat(lookup->path, &status) < 0)
        return;
    lookup->attachment = status.st_rdev;
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        AUTO_FREE char *number = read_attribute("/sys/dev/block/%u:%u/%s", major(status.st_rdev),
                                                minor(status.st_rdev), places[i]);

        lookup->attachment = hash_text(lookup->attachment, number ? number : "");
    }
}

uint64_t file_attachment_of(const char *path)
{
    struct lookup lookup = {path};

    viola_offload(look_up_attachment, &lookup);
    return lookup.attachment;
}
