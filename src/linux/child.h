/* child.h: helper processes, which die with the daemon. All of these may wait. */
#pragma once

#include <sys/types.h>

#include "base/error.h"

struct child {
    pid_t pid; /* zero if there is none */
    int pidfd, output, lifeline[2];
    char pending[sizeof(struct error)];
    size_t pending_length;
};

/* Runs `arguments[0]`. The child inherits `fds` under their own numbers. child_read_line() reads
 * its standard output and standard error. */
int child_start(struct child *child, char *const *arguments, const int *fds, size_t fd_count,
                struct error *error);

/* Gives one line without its newline. -EPIPE at the end, or -ETIMEDOUT. */
int child_read_line(struct child *child, struct error *line, uint64_t deadline);

/* Kills the child and its process group. */
void child_kill(const struct child *child);

/* Reaps the child, and kills it unless it ends within `patience`. Returns its exit status, or 128
 * plus the signal. */
int child_end(struct child *child, uint64_t patience);

/* Runs a command from the config to its end, without a shell. `more` has further arguments, and
 * then NULL. A relative program is looked for in `directory`. */
int child_run(struct child *child, const char *command, const char *directory,
              const char *const *more, uint64_t timeout, struct error *error);
