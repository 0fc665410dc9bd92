/* viola/process.h: helper programs. */
#ifndef VIOLA_PROCESS_H
#define VIOLA_PROCESS_H

#include <sys/types.h>

#include <viola/request.h>

#define VIOLA_MAX_LAUNCH_FDS 16

/* Starts `arguments[0]` in a process group of its own. It gets `fds[n]` as descriptor n, /dev/null
 * for a negative one, and no others. The caller keeps its descriptors, and must reap the process.
 * It is killed when the daemon dies or restarts. This blocks, so it is for the work of
 * viola_offload(), which may call it. */
VIOLA_API int viola_launch(const char *const *arguments, const char *const *environment,
                           const int *fds, size_t fd_count, pid_t *pid);

#endif
