/* fuzz.h: what libFuzzer calls, and what the targets share. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* daemon.c: runs `work` on a fiber of a real daemon, which starts at the first call. */
void fuzz_in_daemon(void (*work)(const uint8_t *data, size_t size), const uint8_t *data,
                    size_t size);

/* image.c: the input chooses one of the stacks, and changes blocks of its crashed image for which
 * `is_target` holds. The stack is then opened, used and closed. */
struct image_target {
    const char *const *stacks; /* each has the node `top`, on the slices a, b and c */
    size_t stack_count;
    bool (*is_target)(const uint8_t *block);
};

void fuzz_image(const struct image_target *target, const uint8_t *data, size_t size);

/* ram_host.c: one disk in memory, a virtual clock, and nothing that outlasts a run. */
#define IMAGE_BYTES (UINT64_C(18) << 20)
#define IMAGE_BLOCKS (IMAGE_BYTES / 4096)

extern struct ram_disk {
    uint8_t bytes[IMAGE_BYTES];
    bool is_written[IMAGE_BLOCKS];
} ram_disk;

void ram_host_run(void (*main)(void *argument), void *argument, uint64_t seed);
