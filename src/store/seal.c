/* seal.c: the magic number, checksum and owner at the start of every structure on disk. */
#include <isa-l/crc.h>
#include <stdio.h>

#include "base/text.h"
#include "store/store.h"

#define COVERED_FROM offsetof(struct seal, version)

uint32_t checksum_of(const void *data, size_t length)
{
    return ~crc32_iscsi((unsigned char *)data, (int)length, UINT32_MAX);
}

void seal_block(void *block, size_t length, uint64_t magic, struct uuid owner)
{
    struct seal *seal = block;

    *seal = (struct seal){magic, 0, FORMAT_VERSION, owner};
    seal->checksum = checksum_of((char *)block + COVERED_FROM, length - COVERED_FROM);
}

bool uuids_are_equal(struct uuid a, struct uuid b)
{
    return a.words[0] == b.words[0] && a.words[1] == b.words[1];
}

bool is_sealed(const void *block, size_t length, uint64_t magic, const struct uuid *owner)
{
    const struct seal *seal = block;

    return seal->magic == magic && (!owner || uuids_are_equal(seal->owner, *owner)) &&
           seal->checksum == checksum_of((const char *)block + COVERED_FROM, length - COVERED_FROM);
}

const char *uuid_text(struct uuid uuid)
{
    const uint8_t *bytes = (const uint8_t *)&uuid;
    char text[40], *at = text;

    for (size_t i = 0; i < sizeof(uuid); i++)
        at += sprintf(at, i >= 4 && i <= 10 && i % 2 == 0 ? "-%02x" : "%02x", bytes[i]);
    return text_intern(text);
}
