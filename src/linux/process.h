/* process.h: starting processes that end with this one. */
#pragma once

#include <sys/types.h>

#include "base/util.h"

/* For code that runs in a new process but in this one's memory, which the sanitizers cannot follow.
 * Such code may make system calls and nothing else. */
#define IN_NEW_PROCESS __attribute__((no_sanitize("address", "thread", "undefined")))

/* clone(2), under a name that the sanitizers do not intercept. */
int clone_process(int (*run)(void *), void *stack_top, int flags, void *argument,
                  ...) __asm__("__clone");

/*
 * Runs `arguments[0]` in a process group of its own, so that Ctrl-C reaches only the daemon. First
 * `prepare` runs in the new process; it returns -1 and sets errno to give up.
 *
 * The kernel kills the program when the calling thread ends. So this is for offload threads, which
 * end only when the daemon dies or is replaced by `restart`. Blocks.
 */
int process_start(char *const *arguments, char *const *environment, int (*prepare)(void *context),
                  void *context, pid_t *pid);
