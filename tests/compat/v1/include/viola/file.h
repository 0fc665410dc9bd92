/*
 * viola/file.h: block devices, image files and RAM, for layers at the bottom of a graph.
 *
 * All of these may wait. All but viola_file_io() give the node a reason when they fail.
 */
#ifndef VIOLA_FILE_H
#define VIOLA_FILE_H

#include <viola/request.h>

struct viola_file;

struct viola_file_info {
    uint64_t size;
    uint32_t alignment;   /* of offsets, lengths and memory; the file's own end is exempt */
    uint32_t sector_size; /* the logical sector that partition tables count in */
    bool is_device;       /* and not an image or RAM */
    bool is_direct;
    bool is_rotational;
    uint8_t reserved[45];
};

enum viola_file_flag {
    VIOLA_FILE_BUFFERED = 1 << 0, /* use the page cache even where O_DIRECT works */
};

/* Creates a sparse image, durably and in one step. Returns -EEXIST, and no reason, if the path
 * exists. */
VIOLA_API int viola_file_create(struct viola_node *node, const char *path, uint64_t size);

/* Opens and locks a file or device, read-only if the node is. Waits for a dying holder's lock, and
 * refuses what is mounted or held. */
VIOLA_API int viola_file_open(struct viola_node *node, const char *path, uint32_t flags,
                              struct viola_file **file);

/* Opens the node's own sparse file in RAM. Its contents last while the node is in the config and
 * the daemon runs or is restarted in good order. */
VIOLA_API int viola_file_open_ram(struct viola_node *node, uint64_t size, struct viola_file **file);

/* The layer owns a file that it has opened, and must close it, with no request in flight. */
VIOLA_API void viola_file_close(struct viola_file *file);

/* Looks at the file afresh, so it sees growth from outside. */
VIOLA_API int viola_file_info(struct viola_node *node, struct viola_file *file,
                              struct viola_file_info *info);

/* Extends an image or RAM file to at least `size`, unless that would move data in a layer above. */
VIOLA_API int viola_file_grow(struct viola_node *node, struct viola_file *file, uint64_t size);

/* Runs any aligned request, except that it ignores VIOLA_FUA. Zeroing fails with -EOPNOTSUPP where
 * only writing would do. */
VIOLA_API int viola_file_io(struct viola_file *file, const struct viola_request *request);

#endif
