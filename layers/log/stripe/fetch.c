/* fetch.c: reading live blocks. Adjacent blocks share a request, and each has its own CRC. */
#include <inttypes.h>

#include "image.h"

struct fetch {
    struct log *log;
    const struct pointer *blocks;
    char *data;
    bool keeps_packed;
    struct run {
        uint16_t first, count;
    } runs[MOST_READ];
};

/* A range of a stripe's body, and the cells that the range touches. */
struct extent {
    struct stripe stripe;
    uint64_t offset, length, first_cell, cell_count;
};

static struct extent extent_of(const struct log *log, const struct pointer *blocks, size_t count)
{
    uint64_t first = blocks[0].address, last = blocks[count - 1].address;
    uint64_t position = address_position(first);
    struct shape shape = segment_at(log, position)->shape;
    uint64_t offset = address_offset(first, shape);
    uint64_t end = address_offset(last, shape) + address_length(last);

    return (struct extent){{position, .rows = address_rows(first, shape), .shape = shape},
                           offset,
                           end - offset,
                           offset / BLOCK_BYTES,
                           viola_divide_up(end, BLOCK_BYTES) - offset / BLOCK_BYTES};
}

static bool is_possible(const struct log *log, const struct extent *extent)
{
    const struct stripe *stripe = &extent->stripe;

    return shape_columns(stripe->shape) &&
           stripe->rows <= stripe_most_rows(log, stripe->position, stripe->shape, UINT64_MAX) &&
           stripe_size(stripe) < log->image_bytes &&
           extent->offset + extent->length <= body_bytes(stripe->shape, stripe->rows);
}

static int read_cells(struct log *log, const struct extent *extent, char *cells)
{
    const struct stripe *stripe = &extent->stripe;
    int err = 0;

    for (uint64_t done = 0, count; !err && done < extent->cell_count; done += count) {
        uint64_t cell = extent->first_cell + done, row = cell % stripe->rows;
        uint64_t position = stripe->position + 1 + row;

        count = viola_min(extent->cell_count - done, stripe->rows - row);
        int slot = member_with(log, stripe_role(log, stripe, (unsigned)(cell / stripe->rows)),
                               position, count);
        err = slot < 0
                  ? slot
                  : viola_read(viola_member(log->node, (size_t)slot), cells + done * BLOCK_BYTES,
                               count * BLOCK_BYTES, position * BLOCK_BYTES);
    }
    return err;
}

/* `stored` may be `data` itself if no block is compressed. */
static int unpack(const struct fetch *fetch, const struct pointer *blocks, size_t count,
                  const char *stored, char *data)
{
    int err = 0;

    for (size_t i = 0; !err && i < count; i++, data += BLOCK_BYTES) {
        uint64_t length = address_length(blocks[i].address);

        if (crc_of(stored, length) != blocks[i].crc)
            return VIOLA_CORRUPT;
        if (stored != data && fetch->keeps_packed)
            memcpy(data, stored, length);
        else if (stored != data)
            err = codec_unpack(fetch->log->codec, stored, length, data);
        stored += length;
    }
    return err;
}

static int read_directly(const struct fetch *fetch, const struct extent *extent,
                         const struct pointer *blocks, size_t count, char *data)
{
    struct log *log = fetch->log;
    bool is_plain = extent->offset % BLOCK_BYTES == 0 && extent->length == count * BLOCK_BYTES;
    char *cells = is_plain ? data : viola_buffer_get(log->node, extent->cell_count * BLOCK_BYTES);
    int err = read_cells(log, extent, cells);

    if (!err)
        err = unpack(fetch, blocks, count, cells + extent->offset % BLOCK_BYTES, data);
    if (!is_plain)
        viola_buffer_put(cells);
    return err;
}

static int read_through_parity(const struct fetch *fetch, const struct extent *extent,
                               const struct pointer *blocks, size_t count, char *data)
{
    struct log *log = fetch->log;
    const struct stripe *stripe = &extent->stripe;
    uint64_t row = extent->first_cell % stripe->rows, rows = extent->cell_count;
    struct image image;

    if (row + rows > stripe->rows) {
        row = 0;
        rows = stripe->rows;
    }

    size_t image_bytes = (1 + shape_width(stripe->shape) * rows) * BLOCK_BYTES;
    char *memory = viola_buffer_get(log->node, image_bytes + extent->length);
    int err = image_find_in_segment(log, &image, memory, stripe->position);
    if (!err && (image.header->stripe.rows != stripe->rows ||
                 !shapes_are_equal(image.header->stripe.shape, stripe->shape)))
        err = VIOLA_CORRUPT;
    if (!err) {
        image_load(&image, (uint32_t)row + 1, (uint32_t)rows, true);
        err = image_copy(&image, extent->offset, extent->length, memory + image_bytes);
    }
    if (!err)
        err = unpack(fetch, blocks, count, memory + image_bytes, data);
    /* The map's CRCs have confirmed the header that the cells were checked against. */
    if (!err)
        image_repair(&image);
    viola_buffer_put(memory);
    /* VIOLA_CORRUPT asks a parent to repair the block, which is wrong if members are just away. */
    return err && image.unreadable > stripe->shape.parity ? -EIO : err;
}

static int read_run(void *context, size_t index)
{
    const struct fetch *fetch = context;
    const struct pointer *blocks = fetch->blocks + fetch->runs[index].first;
    char *data = fetch->data + fetch->runs[index].first * BLOCK_BYTES;
    size_t count = fetch->runs[index].count;
    struct extent extent = extent_of(fetch->log, blocks, count);

    if (!is_possible(fetch->log, &extent))
        return VIOLA_CORRUPT;
    if (read_directly(fetch, &extent, blocks, count, data) == 0)
        return 0;

    int err = read_through_parity(fetch, &extent, blocks, count, data);
    if (err)
        viola_log(fetch->log->node,
                  "the stripe at %" PRIu64 " of its members has lost more than its parity covers",
                  extent.stripe.position * BLOCK_BYTES);
    return err;
}

bool log_are_adjacent(const struct log *log, uint64_t earlier, uint64_t later)
{
    if (address_position(earlier) != address_position(later))
        return false;

    struct shape shape = segment_at(log, address_position(later))->shape;
    return address_offset(earlier, shape) + address_length(earlier) == address_offset(later, shape);
}

/* A run ends with its column, so that members are read side by side. */
static bool follows(const struct log *log, uint64_t earlier, uint64_t later)
{
    if (!earlier || !log_are_adjacent(log, earlier, later))
        return false;

    struct shape shape = segment_at(log, address_position(later))->shape;
    uint64_t column_bytes = address_rows(earlier, shape) * BLOCK_BYTES;
    return column_bytes && address_offset(earlier, shape) / column_bytes ==
                               address_offset(later, shape) / column_bytes;
}

static int read_runs(struct log *log, const struct pointer *blocks, size_t count, void *data,
                     bool keeps_packed)
{
    struct fetch fetch;
    size_t run_count = 0;

    fetch.log = log;
    fetch.blocks = blocks;
    fetch.data = data;
    fetch.keeps_packed = keeps_packed;
    for (size_t i = 0; i < count; i++) {
        if (!blocks[i].address)
            continue;
        if (run_count && follows(log, blocks[i - 1].address, blocks[i].address))
            fetch.runs[run_count - 1].count++;
        else
            fetch.runs[run_count++] = (struct run){(uint16_t)i, 1};
    }
    return viola_parallel(run_count, read_run, &fetch);
}

int log_read(struct log *log, const struct pointer *blocks, size_t count, void *data)
{
    return read_runs(log, blocks, count, data, false);
}

int log_read_stored(struct log *log, const struct pointer *blocks, size_t count, void *data)
{
    return read_runs(log, blocks, count, data, true);
}
