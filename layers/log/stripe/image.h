/* image.h: an image is some rows of a stripe, read and checked. Row 0 has the headers. */
#pragma once

#include "stripe.h"

/* The blocks of the largest stripe on this many roles, with its headers and one more header. */
static inline size_t image_bytes_for(size_t roles)
{
    size_t cells = roles > NARROW_ROLES
                       ? MOST_CELLS + MOST_ROLES
                       : NARROW_BODY_BYTES / BLOCK_BYTES + MOST_PARITY * NARROW_ROWS + NARROW_ROLES;

    return (cells + 1) * BLOCK_BYTES;
}

struct image {
    struct log *log;
    struct header *header; /* the start of the image's memory */
    uint32_t first, count; /* the loaded rows */
    unsigned unreadable;   /* fragments that could not be read, but may be intact */
    int slots[MOST_ROLES]; /* this and the arrays below are indexed by column */
    uint64_t bad[MOST_ROLES], lost[MOST_ROLES]; /* rows that were wrong; rows not restored */
};

/* Asks the roles of `wanted` for a header with its position and its stamp, or its birth if the
 * stamp is zero. Returns VIOLA_CORRUPT if there is none, and -EIO if too few could be read. */
int image_find(struct log *log, struct image *image, void *memory, const struct stripe *wanted);
int image_find_in_segment(struct log *log, struct image *image, void *memory, uint64_t position);

/* Reads rows and restores bad cells. Parity is read only if `is_thorough` or a cell is bad. */
void image_load(struct image *image, uint32_t first, uint32_t count, bool is_thorough);

/* Reads a whole stripe after image_find_in_segment(), and takes the header that most members have.
 * Returns false if no header has a majority. */
bool image_load_whole(struct image *image);

/* Writes the restored cells back to the members. */
void image_repair(struct image *image);

/* Whether more fragments could not be read than the parity covers. They may be intact. */
static inline bool image_is_unreadable(const struct image *image)
{
    return image->unreadable > image->header->stripe.shape.parity;
}

char *image_cell(const struct image *image, unsigned column, uint32_t row);
uint64_t image_lost_cells(const struct image *image);

/* Copies bytes of the body, or only checks them if `data` is NULL. VIOLA_CORRUPT if any is lost. */
int image_copy(const struct image *image, uint64_t offset, size_t length, void *data);

/* Copies the stripe's records. VIOLA_CORRUPT if any is lost or invalid. */
int image_copy_records(const struct image *image, char *records);
