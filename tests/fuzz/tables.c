/* tables.c: the journal and the pages of tables, and so each layer's rows. */
#include <string.h>

#include "fuzz.h"
#include "store/format.h"

static const char *const stacks[] = {
    "[checksum top]\non = a",
    "[track top]\non = a",
    "[raid top]\non = a b c\nlevel = 5\nchunk = 16K",
    "[pool p]\non = a b\nvolume = v 2M\n[pass top]\non = p/v",
    "[cache top]\non = a\nwith = b\nmode = write-back\ndestage-after = 1h",
    "[log l]\non = a b\nbuffer = 512K\nvolume = v 2M\n[pass top]\non = l/v",
};

static bool is_target(const uint8_t *block)
{
    uint64_t magic;

    memcpy(&magic, block, sizeof(magic));
    return magic == PAGE_MAGIC || magic == JOURNAL_MAGIC;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    fuzz_image(&(struct image_target){stacks, COUNT_OF(stacks), is_target}, data, size);
    return 0;
}
