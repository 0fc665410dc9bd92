/* codec.c: checksums and compression. Each block is compressed alone, so it can be read alone. */
#include <isa-l.h>
#include <lz4.h>
#include <stdlib.h>
#include <zstd.h>

#include "stripe.h"

enum kind {
    UNCOMPRESSED,
    LZ4,
    ZSTD,
};
const char codec_names[] = "none|lz4|zstd";

/* A compressed block starts with two bytes: its length in the low 12 bits, and its kind above. */
#define PREFIX_BYTES sizeof(uint16_t)
#define KIND_SHIFT 12

/* A smaller saving is not worth a read that straddles two blocks of a member. */
#define LEAST_SAVING 128
#define ZSTD_LEVEL 1

struct codec {
    LZ4_stream_t lz4;
    ZSTD_CCtx *compressor;
    ZSTD_DCtx *decompressor;
};

uint32_t crc_of(const void *data, size_t length)
{
    return ~crc32_iscsi((unsigned char *)data, (int)length, UINT32_MAX);
}

/* zstd allocates its workspace at the first use, and a request must not allocate. */
static bool warm_up(ZSTD_CCtx *compressor)
{
    static const char zeroes[BLOCK_BYTES];
    char packed[128];

    return !ZSTD_isError(
        ZSTD_compressCCtx(compressor, packed, sizeof(packed), zeroes, BLOCK_BYTES, ZSTD_LEVEL));
}

struct codec *codec_create(void)
{
    struct codec *codec = calloc(1, sizeof(*codec));

    if (codec && (codec->compressor = ZSTD_createCCtx()) &&
        (codec->decompressor = ZSTD_createDCtx()) && warm_up(codec->compressor))
        return codec;
    codec_destroy(codec);
    return NULL;
}

void codec_destroy(struct codec *codec)
{
    if (!codec)
        return;
    ZSTD_freeCCtx(codec->compressor);
    ZSTD_freeDCtx(codec->decompressor);
    free(codec);
}

/* Returns the compressed length, or zero if the block does not fit in `room`. */
static size_t compress(struct codec *codec, unsigned kind, const void *block, char *target,
                       size_t room)
{
    if (kind == LZ4)
        return (size_t)LZ4_compress_fast_extState(&codec->lz4, block, target, BLOCK_BYTES,
                                                  (int)room, 1);
    if (kind != ZSTD)
        return 0;

    size_t length =
        ZSTD_compressCCtx(codec->compressor, target, room, block, BLOCK_BYTES, ZSTD_LEVEL);
    return ZSTD_isError(length) ? 0 : length;
}

size_t codec_pack(struct codec *codec, unsigned kind, const void *block, void *stored)
{
    char *target = (char *)stored + PREFIX_BYTES;
    size_t length = compress(codec, kind, block, target, BLOCK_BYTES - LEAST_SAVING - PREFIX_BYTES);

    if (!length) {
        memcpy(stored, block, BLOCK_BYTES);
        return BLOCK_BYTES;
    }

    uint16_t prefix = (uint16_t)(kind << KIND_SHIFT | length);
    size_t padded = viola_round_up(PREFIX_BYTES + length, GRAIN);
    memcpy(stored, &prefix, PREFIX_BYTES);
    memset(target + length, 0, padded - PREFIX_BYTES - length);
    return padded;
}

int codec_unpack(struct codec *codec, const void *stored, size_t length, void *block)
{
    const char *source = (const char *)stored + PREFIX_BYTES;
    uint16_t prefix;

    if (length == BLOCK_BYTES) {
        memcpy(block, stored, BLOCK_BYTES);
        return 0;
    }
    memcpy(&prefix, stored, PREFIX_BYTES);

    size_t packed = prefix % viola_bit(KIND_SHIFT), expanded = 0;
    if (PREFIX_BYTES + packed > length)
        return VIOLA_CORRUPT;
    if (prefix >> KIND_SHIFT == LZ4)
        expanded = (size_t)LZ4_decompress_safe(source, block, (int)packed, BLOCK_BYTES);
    else if (prefix >> KIND_SHIFT == ZSTD)
        expanded = ZSTD_decompressDCtx(codec->decompressor, block, BLOCK_BYTES, source, packed);
    return expanded == BLOCK_BYTES ? 0 : VIOLA_CORRUPT;
}
