/*
 * host.h: everything that the graph and its layers need from the outside world.
 *
 * Clock, threads and files are reached only through this table, so a simulation can replace it.
 * All but `now` and `poll` are called on a fiber, and may wait.
 */
#pragma once

#include <viola/file.h>

#include "base/error.h"

struct file_options {
    const char *path;
    bool is_read_only, is_buffered;
    uint64_t patience; /* nanoseconds to wait for another holder to let go */
};

/* A host's own file structure starts with this. */
struct viola_file {
    const struct file_operations *operations;
    uint64_t ram_id; /* tells one RAM file from any other of this boot */
};

struct file_operations {
    int (*io)(struct viola_file *file, const struct viola_request *request);
    int (*info)(struct viola_file *file, struct viola_file_info *info, struct error *error);
    int (*grow)(struct viola_file *file, uint64_t size, struct error *error);
    void (*close)(struct viola_file *file);
};

struct host {
    uint64_t (*now)(void);
    /* Starts queued I/O and wakes the fibers whose I/O has ended, waiting up to `timeout` for one.
     */
    void (*poll)(uint64_t timeout);
    void (*offload)(void (*work)(void *context), void *context);

    int (*create_file)(const char *path, uint64_t size, struct error *error);
    int (*open_file)(const struct file_options *options, struct viola_file **file,
                     struct error *error);
    /* A RAM file outlasts its handles, until it is dropped. */
    int (*open_ram)(const char *name, uint64_t size, struct viola_file **file, struct error *error);
    void (*drop_ram)(const char *name);
};

extern const struct host *host;
