/* fragments.c: what a log puts on its members. */
#include <string.h>

#include "fuzz.h"
#include "store/format.h"

static const char *const stacks[] = {
    "[log l]\non = a b c\ncompress = lz4\nbuffer = 512K\nvolume = v 2M\n[pass top]\non = l/v",
    "[log l]\non = a\nparity = 0\ncompress = zstd\nbuffer = 512K\nvolume = v 2M\n[pass top]\non = "
    "l/v",
};

static bool is_target(const uint8_t *block)
{
    uint64_t magic;

    memcpy(&magic, block, sizeof(magic));
    return !is_all_zero(block, BLOCK_BYTES) &&
           (memcmp(&magic, "VIOLA", 5) != 0 || memcmp(&magic, "VIOLALOG", 8) == 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    fuzz_image(&(struct image_target){stacks, COUNT_OF(stacks), is_target}, data, size);
    return 0;
}
