/* fake_host.h: a host with a virtual clock, whose files are arrays that answer in random order. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "runtime/runtime.h"

#define FAKE_MEMORY (8 * MIB)

struct fake_disk {
    struct viola_file file;
    uint8_t *bytes, *durable;
    uint64_t size;
    uint32_t alignment;
    unsigned flushes;
    int next_flush_error, next_read_error;
};

/* The disk that every path opens. */
extern struct fake_disk fake_disk;
void fake_disk_reset(uint64_t size, uint32_t alignment);

void fake_seed(uint64_t seed);
uint64_t fake_random(uint64_t bound);

/* Runs `main` on a fiber. */
void fake_run(fiber_entry *main, void *argument);

/* cmocka fails a test by a jump, which must not cross stacks. On a fiber, use this instead. */
#define CHECK(condition) ((condition) ? (void)0 : fake_fail(__FILE__, __LINE__, #condition))
_Noreturn void fake_fail(const char *file, int line, const char *condition);
