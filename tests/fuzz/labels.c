/* labels.c: the fronts of a store: labels, roots, rosters and the graph. */
#include <string.h>

#include "fuzz.h"
#include "store/format.h"

static const char *const stacks[] = {
    "[checksum top]\non = a",
    "[raid top]\non = a b c\nlevel = 5\nchunk = 16K",
    "[pool p]\non = a b\nvolume = v 2M\n[pass top]\non = p/v",
};

static bool is_target(const uint8_t *block)
{
    uint64_t magic;

    memcpy(&magic, block, sizeof(magic));
    return magic == LABEL_MAGIC || magic == ROOT_MAGIC || magic == MEMBER_TABLE_MAGIC ||
           magic == CONFIG_MAGIC;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    fuzz_image(&(struct image_target){stacks, COUNT_OF(stacks), is_target}, data, size);
    return 0;
}
