/*
 * pin.c: keeping the I/O path in memory.
 *
 * Under memory pressure the kernel waits for a device's writeback. A page fault in the daemon that
 * serves that device could wait for the same memory.
 */
#include <link.h>
#include <sys/mman.h>

#include "base/log.h"
#include "linux/linux.h"
#include "runtime/buffer.h"

static int populate_segments(struct dl_phdr_info *object, size_t size, void *unused)
{
    for (const ElfW(Phdr) *segment = object->dlpi_phdr;
         segment < object->dlpi_phdr + object->dlpi_phnum; segment++) {
        uintptr_t start = object->dlpi_addr + segment->p_vaddr;
        uintptr_t page = align_down(start, PAGE_BYTES);

        if (segment->p_type == PT_LOAD)
            /* NOLINTNEXTLINE(performance-no-int-to-ptr) */
            madvise((void *)page, start - page + segment->p_filesz, MADV_POPULATE_READ);
    }
    return 0;
}

static bool is_locked;

static void pin(void *unused)
{
    static bool has_warned;

    /* Only what is touched: idle stacks and the allocator's spare address space stay empty. */
    is_locked = is_locked || mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) == 0;
    if (!is_locked) {
        if (!has_warned)
            log_warning("cannot lock memory (%m); a device may stall under memory pressure");
        has_warned = true;
        return;
    }
    buffer_pool_populate();
    fiber_pool_populate();
    dl_iterate_phdr(populate_segments, NULL);
}

void linux_pin_memory(bool is_pinned)
{
    if (is_pinned)
        viola_offload(pin, NULL);
    if (is_pinned && is_locked)
        buffer_reserves_populate();
    if (!is_pinned && is_locked)
        is_locked = munlockall() < 0;
}
