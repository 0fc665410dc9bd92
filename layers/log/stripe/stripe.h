/* stripe.h: the shape of a stripe, the encoding of its blocks, and the members that hold it. */
#pragma once

#include "../log.h"

extern const char codec_names[];
uint32_t crc_of(const void *data, size_t length);
struct codec *codec_create(void);
void codec_destroy(struct codec *codec);

/* Returns the stored length. BLOCK_BYTES means that the block is stored uncompressed. */
size_t codec_pack(struct codec *codec, unsigned kind, const void *block, void *stored);
int codec_unpack(struct codec *codec, const void *stored, size_t length, void *block);

void members_refresh(struct log *log);

/* A bit for one extra role that has no whole member, or zero. Without that role, all data still has
 * the parity that viola_redundancy() gives. */
uint64_t members_lost_extra(const struct log *log);

/* Returns the slot of a member in the role whose rows are up to date, or VIOLA_GONE. May wait. */
int member_with(struct log *log, unsigned role, uint64_t position, uint64_t rows);

/* The roles whose members are large enough to have this segment. */
uint64_t members_with_segment(const struct log *log, uint64_t index);

/* The bytes of a body with this many rows. */
static inline uint64_t body_bytes(struct shape shape, uint64_t rows)
{
    return rows * shape_columns(shape) * BLOCK_BYTES;
}

static inline uint64_t most_record_bytes(struct shape shape)
{
    return shape_is_wide(shape) ? MOST_RECORD_BYTES : NARROW_RECORD_BYTES;
}

/* The bytes of all fragments, with parity and headers. */
static inline size_t stripe_size(const struct stripe *stripe)
{
    return stripe_width(stripe) * (stripe->rows + 1) * BLOCK_BYTES;
}

/* The most rows that a body of at most `bytes` can have at this position. Zero if none fit. */
uint16_t stripe_most_rows(const struct log *log, uint64_t position, struct shape shape,
                          uint64_t bytes);

/* The rows that the stripe's blocks and records need. */
uint16_t stripe_least_rows(const struct stripe *stripe);

/* Lowers the rows of a filled hot stripe to what it needs, and omits columns if it is short. */
void stripe_shrink(const struct log *log, struct stripe *stripe);

/* `column` is below stripe_width(). */
unsigned stripe_role(const struct log *log, const struct stripe *stripe, unsigned column);

/* The inverse of stripe_role(). Negative if the role has no fragment of the stripe. */
int stripe_column_of(const struct log *log, const struct stripe *stripe, unsigned role);

/* Lays out fragments with their parity and headers. `data` may be `fragments` itself. */
void stripe_build(const struct log *log, const struct stripe *stripe, const char *data,
                  const char *records, char *fragments);
int stripe_write(struct log *log, const struct stripe *stripe, const char *fragments);
