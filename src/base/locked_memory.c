/* locked_memory.c: mlockall() where it is safe, and the switch for core dumps. */
#include "base/locked_memory.h"

#include <fcntl.h>
#include <pthread.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include "base/fs.h"
#include "base/log.h"

static bool is_locked, keeps_resident;

/* CAP_IPC_LOCK lifts the limit, except in a user namespace, so the test is to go past the limit. */
static bool may_lock_without_limit(void)
{
    struct rlimit limit = {0};

    getrlimit(RLIMIT_MEMLOCK, &limit);
    if (limit.rlim_cur == RLIM_INFINITY)
        return true;

    size_t size = limit.rlim_cur + MIB;
    void *probe = map_lazily(size);
    bool is_allowed = probe && mlock2(probe, size, MLOCK_ONFAULT) == 0;

    if (probe)
        munmap(probe, size);
    return is_allowed;
}

/* Under a limit, MCL_FUTURE would make later allocations fail. */
bool memory_lock_all(void)
{
    is_locked = may_lock_without_limit() && mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) == 0;
    return is_locked;
}

bool memory_is_locked(void)
{
    return is_locked;
}

void memory_lock(const void *memory, size_t length)
{
    if (memory && !is_locked)
        mlock2(memory, length, MLOCK_ONFAULT);
}

void memory_give_back(void *memory, size_t length)
{
    if (!keeps_resident)
        madvise(memory, length, is_locked ? MADV_DONTNEED_LOCKED : MADV_DONTNEED);
}

void memory_keep_resident(bool is_kept)
{
    keeps_resident = is_kept;
}

/* Even a dump without memory has the registers, which hold round keys. */
static void turn_core_dumps_off(void)
{
    AUTO_CLOSE int fd = open("/proc/self/coredump_filter", O_WRONLY | O_CLOEXEC);

    if (fd < 0 || write_all(fd, "0", 1) < 0 || prctl(PR_SET_DUMPABLE, 0) < 0)
        log_warning("cannot keep keys out of core dumps: %m");
}

void forbid_core_dumps(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, turn_core_dumps_off);
}
