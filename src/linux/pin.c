/*
 * pin.c: keeping the I/O path in memory.
 *
 * Under memory pressure the kernel waits for a device's writeback. A page fault in the daemon that
 * serves that device could wait for the same memory.
 */
#include <link.h>
#include <malloc.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/locked_memory.h"
#include "base/log.h"
#include "linux/driver.h"
#include "runtime/buffer.h"

#define HEAP_RESERVE (4 * MIB)

static int populate_segments(struct dl_phdr_info *object, size_t size, void *unused)
{
    for (const ElfW(Phdr) *segment = object->dlpi_phdr;
         segment < object->dlpi_phdr + object->dlpi_phnum; segment++) {
        uintptr_t start = object->dlpi_addr + segment->p_vaddr;
        uintptr_t page = align_down(start, PAGE_BYTES);

        if (segment->p_type != PT_LOAD)
            continue;
        /* NOLINTNEXTLINE(performance-no-int-to-ptr) */
        char *memory = (char *)page, *end = memory + (start - page) + segment->p_memsz;

        madvise(memory, (size_t)(end - memory), MADV_POPULATE_READ);
        /* Page by page, since the loader has made a part read-only. */
        for (; segment->p_flags & PF_W && memory < end; memory += PAGE_BYTES)
            madvise(memory, PAGE_BYTES, MADV_POPULATE_WRITE);
    }
    return 0;
}

void pin_prepare_heap(void)
{
    mallopt(M_MMAP_THRESHOLD, 2 * HEAP_RESERVE);
    mallopt(M_TRIM_THRESHOLD, 2 * HEAP_RESERVE);
}

static void populate_pools(void *unused)
{
    buffer_pool_populate();
    fiber_pool_populate();
    dl_iterate_phdr(populate_segments, NULL);
}

/* Rare steps, such as recording a lien, use the heap. This leaves enough resident memory there that
 * they need nothing from the kernel. It must run on the I/O thread, whose heap that is. */
static void populate_heap(void)
{
    void *volatile reserve = malloc(HEAP_RESERVE);
    free(reserve);

    char *end = sbrk(0);
    char *page = end - (uintptr_t)end % PAGE_BYTES;
    /* No call returns the heap's start, but nothing is mapped just beneath it. */
    for (size_t step = MIB; step >= PAGE_BYTES; step /= 2)
        while (madvise(page - step, step, MADV_POPULATE_WRITE) == 0)
            page -= step;
    /* The kernel unmaps pages while it gathers them into a huge one. */
    madvise(page, (size_t)(end - page), MADV_NOHUGEPAGE);
}

void linux_pin_memory(bool is_pinned)
{
    static bool has_warned;
    bool stays_resident = is_pinned && memory_is_locked();

    if (is_pinned && !stays_resident && !has_warned) {
        log_warning("cannot lock memory without CAP_IPC_LOCK or 'ulimit -l unlimited'; a device "
                    "may stall under memory pressure");
        has_warned = true;
    }
    memory_keep_resident(stays_resident);
    if (stays_resident) {
        viola_offload(populate_pools, NULL);
        buffer_reserves_populate();
        extra_memory_populate();
        populate_heap();
    }
    fiber_keep_resident(stays_resident);
}
