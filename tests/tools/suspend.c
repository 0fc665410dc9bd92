/*
 * suspend.c: preloaded, it makes a process that was stopped look as if its machine had been
 * suspended. CLOCK_MONOTONIC then lacks the seconds that the file $SUSPENDED_SECONDS holds.
 * A negative number puts the clock forward.
 */
#include <dlfcn.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

static __typeof__(clock_gettime) *real;
static const volatile int16_t *seconds;

__attribute__((constructor)) static void map_seconds(void)
{
    const char *path = getenv("SUSPENDED_SECONDS");
    int fd = path ? open(path, O_RDONLY | O_CLOEXEC) : -1;

    real = dlsym(RTLD_NEXT, "clock_gettime");
    seconds = mmap(NULL, sizeof(*seconds), PROT_READ, MAP_SHARED, fd, 0);
    if (seconds == MAP_FAILED)
        abort();
    close(fd);
}

__attribute__((visibility("default"))) int clock_gettime(clockid_t clock_id, struct timespec *tp)
{
    int result = real(clock_id, tp);

    if (result == 0 && clock_id == CLOCK_MONOTONIC)
        tp->tv_sec -= *seconds;
    return result;
}
