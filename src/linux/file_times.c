/* file_times.c: proof that nobody has written an image, or swapped a device. */
#include "linux/file_times.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <time.h>
#include <unistd.h>

#include "base/fs.h"
#include "base/text.h"
#include "runtime/runtime.h"

#define LONGEST_TICK_MS 20

static uint64_t nanoseconds(struct timespec time)
{
    return (uint64_t)time.tv_sec * VIOLA_SECOND + (uint64_t)time.tv_nsec;
}

/* File times come from a clock that moves in ticks, so another write in the same tick would not
 * show. The kernel signals no tick, so this has to poll. */
static void await_next_tick(struct timespec time)
{
    struct timespec now;

    for (int i = 0; i < LONGEST_TICK_MS; i++) {
        clock_gettime(CLOCK_REALTIME_COARSE, &now);
        if (nanoseconds(now) > nanoseconds(time))
            return;
        usleep(1000);
    }
}

/* The daemon's flushes leave the times unsaved, and a power cut would bring older ones back. */
static int sync_and_stat(const char *path, struct stat *status)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);

    if (fd < 0)
        return -1;

    int result = fsync(fd) < 0 ? -1 : fstat(fd, status);
    close(fd);
    return result;
}

/* What others have written to a loop device reaches its image only with a flush. */
static int stat_loop_image(const char *path, struct stat *status)
{
    char *image = read_attribute("/sys/dev/block/%u:%u/loop/backing_file", major(status->st_rdev),
                                 minor(status->st_rdev));
    int result = !image || sync_and_stat(path, status) < 0 ? -1 : sync_and_stat(image, status);

    free(image);
    return result;
}

static struct file_times read_times(const char *path)
{
    struct stat status;

    /* A file system that counts in whole seconds proves nothing. */
    if (stat(path, &status) < 0 ||
        (S_ISBLK(status.st_mode) ? stat_loop_image : sync_and_stat)(path, &status) < 0 ||
        !S_ISREG(status.st_mode) || !status.st_ctim.tv_nsec)
        return (struct file_times){0};
    await_next_tick(status.st_ctim);
    return (struct file_times){nanoseconds(status.st_mtim), nanoseconds(status.st_ctim)};
}

struct lookup {
    const char *path;
    struct file_times times;
    uint64_t attachment;
};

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
        char *number = read_attribute("/sys/dev/block/%u:%u/%s", major(status.st_rdev),
                                      minor(status.st_rdev), places[i]);

        lookup->attachment = hash_text(lookup->attachment, number ? number : "");
        free(number);
    }
}

uint64_t file_attachment_of(const char *path)
{
    struct lookup lookup = {path};

    viola_offload(look_up_attachment, &lookup);
    return lookup.attachment;
}
