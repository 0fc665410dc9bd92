/* launch.c: a layer's helper program. */
#include <fcntl.h>
#include <unistd.h>
#include <viola/process.h>

#include "linux/process.h"

struct descriptors {
    int fds[VIOLA_MAX_LAUNCH_FDS];
    int count;
};

static IN_NEW_PROCESS int renumber(void *context)
{
    struct descriptors *wanted = context;

    /* Move all descriptors out of the way first, since one's number may be another's target. */
    for (int i = 0; i < wanted->count; i++) {
        int fd = wanted->fds[i] < 0 ? open("/dev/null", O_RDWR) : wanted->fds[i];

        if (fd < 0 || (wanted->fds[i] = fcntl(fd, F_DUPFD, wanted->count)) < 0)
            return -1;
    }
    for (int i = 0; i < wanted->count; i++)
        if (dup2(wanted->fds[i], i) < 0)
            return -1;
    closefrom(wanted->count);
    return 0;
}

int viola_launch(const char *const *arguments, const char *const *environment, const int *fds,
                 size_t fd_count, pid_t *pid)
{
    struct descriptors wanted = {.count = (int)fd_count};

    if (fd_count > VIOLA_MAX_LAUNCH_FDS)
        return -EINVAL;
    for (size_t i = 0; i < fd_count; i++)
        wanted.fds[i] = fds[i];
    return process_start((char *const *)arguments, (char *const *)environment, renumber, &wanted,
                         pid);
}
