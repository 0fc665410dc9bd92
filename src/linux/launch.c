/* launch.c: a layer's helper program. Unlike fork, posix_spawn is safe during direct I/O. */
#include <fcntl.h>
#include <unistd.h>
#include <viola/process.h>

#include "linux/child.h"

int viola_launch(const char *const *arguments, const char *const *environment, const int *fds,
                 size_t fd_count, pid_t *pid)
{
    posix_spawn_file_actions_t actions;
    int copies[VIOLA_MAX_LAUNCH_FDS], count = 0, err = 0;

    if (fd_count > VIOLA_MAX_LAUNCH_FDS)
        return -EINVAL;
    posix_spawn_file_actions_init(&actions);
    for (int target = 0; !err && target < (int)fd_count; target++) {
        /* Out of the way of the targets. */
        int copy = fds[target] < 0 ? -1 : fcntl(fds[target], F_DUPFD_CLOEXEC, (int)fd_count);

        if (fds[target] < 0)
            posix_spawn_file_actions_addopen(&actions, target, "/dev/null", O_RDWR, 0);
        else if (copy < 0)
            err = -errno;
        else
            posix_spawn_file_actions_adddup2(&actions, copies[count++] = copy, target);
    }
    posix_spawn_file_actions_addclosefrom_np(&actions, (int)fd_count);
    if (!err)
        err = spawn_apart((char *const *)arguments, (char *const *)environment, &actions, pid);
    posix_spawn_file_actions_destroy(&actions);
    while (count)
        close(copies[--count]);
    return err;
}
