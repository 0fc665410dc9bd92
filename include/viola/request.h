/*
 * viola/request.h: what a layer is asked to do, and how it asks its children.
 *
 * Functions that can fail return zero or a negative errno. Three values have a meaning that parents
 * act on: VIOLA_GONE, VIOLA_CORRUPT and -ENOSPC. "May wait" means that the fiber is parked, and
 * other callbacks of the same layer can run before the call returns.
 */
#ifndef VIOLA_REQUEST_H
#define VIOLA_REQUEST_H

#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define VIOLA_API __attribute__((visibility("default")))
#define VIOLA_PRINTF(format_index) __attribute__((format(printf, format_index, (format_index) + 1)))

#define VIOLA_GONE (-ENODEV)     /* the child is not there */
#define VIOLA_CORRUPT (-EBADMSG) /* these bytes are damaged */

/* One section of the config, opened. */
struct viola_node;

/* A node's link to one child. It stays valid until `close`, even when the child is swapped. */
struct viola_child;

/* A plugin gets no operation or flag that is later than its VIOLA_ABI_VERSION. */
enum viola_op {
    VIOLA_READ = 0,
    VIOLA_WRITE = 1,
    VIOLA_ZERO = 2,     /* the range must read as zeroes afterwards */
    VIOLA_TRIM = 3,     /* the range is no longer needed */
    VIOLA_FLUSH = 4,    /* makes every finished write durable; has no range */
    VIOLA_PREFETCH = 5, /* the range will be read soon */
    VIOLA_EXTENTS = 6,  /* describe the range through viola_extent_add() */
};

enum viola_request_flag {
    VIOLA_FUA = 1 << 0, /* write, zero, trim: durable on return */
    /* Zero: keep the range allocated. A layer with `space` or VIOLA_WRITES_THROUGH gets this on
     * writes too. A thin node then stores the data in full, so that an overwrite needs no space. */
    VIOLA_NO_HOLE = 1 << 1,
    VIOLA_FAST_ZERO = 1 << 2, /* zero: fail with -EOPNOTSUPP rather than write zeroes */
};

struct viola_request {
    uint32_t op;    /* enum viola_op */
    uint32_t flags; /* enum viola_request_flag */
    uint64_t offset;
    uint64_t length;
    /* The caller's buffer. A read fills it. A write must not change it, since other children may be
     * writing from it. An extents request has the engine's data here; pass that on unchanged. */
    void *data;
    uint64_t reserved[2]; /* zero in a new request, and passed on in a copy */
};

/* Runs a request on a child, at any length and alignment. May wait. */
VIOLA_API int viola_submit(struct viola_child *child, const struct viola_request *request);

/* Runs the same request at another offset. May wait. */
VIOLA_API int viola_forward(struct viola_child *child, const struct viola_request *request,
                            uint64_t offset);

/* Runs `length` bytes of a request, `skip` bytes into it, at `offset` of a child. The parts of an
 * extents request must run one after the other, in order. May wait. */
VIOLA_API int viola_forward_part(struct viola_child *child, const struct viola_request *request,
                                 uint64_t skip, uint64_t length, uint64_t offset);

/* Shorthands for viola_submit(). They may wait. */
VIOLA_API int viola_read(struct viola_child *child, void *data, uint64_t length, uint64_t offset);
VIOLA_API int viola_write(struct viola_child *child, const void *data, uint64_t length,
                          uint64_t offset, uint32_t flags);
VIOLA_API int viola_flush(struct viola_child *child);

enum viola_extent_flag {
    VIOLA_EXTENT_HOLE = 1 << 0,    /* takes no space */
    VIOLA_EXTENT_ZERO = 1 << 1,    /* reads as zeroes */
    VIOLA_EXTENT_CHANGED = 1 << 0, /* for a layer's `changes` */
};

/* Describes the next `length` bytes of an extents request. Returns false once no more is wanted. A
 * handler may stop early, and is then asked about the rest. */
VIOLA_API bool viola_extent_add(const struct viola_request *request, uint64_t length,
                                uint32_t flags);

/* Shortens `length` to the child's first extent at `offset`, and gives its flags. May wait. */
VIOLA_API int viola_first_extent(struct viola_child *child, uint64_t offset, uint64_t *length,
                                 uint32_t *flags);

#endif
