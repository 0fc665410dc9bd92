/*
 * host.h: everything that the graph and its layers need from the outside world.
 *
 * Clock, threads and files are reached only through this table, so a simulation can replace it.
 * The members from `offload` on are called on a fiber, and may wait.
 */
#pragma once

#include <viola/file.h>

#include "base/backing.h"

struct file_options {
    const char *path;
    bool is_read_only, is_buffered;
    uint64_t patience; /* nanoseconds to wait for another holder to let go */
};

/* A host's own file structure starts with this. */
struct viola_file {
    const struct file_operations *operations;
    uint64_t ram_id;         /* tells one RAM file from any other of this boot */
    struct viola_node *sink; /* the graph sets this, if the file is that node's disk */
};

/* What an open file is like now. Other programs may have changed it. */
struct file_state {
    uint64_t size, full_size; /* the second is the largest that it has had */
    bool is_device, is_deleted;
    char open_path[40]; /* by which another process can open a deleted file */
};

struct file_operations {
    int (*io)(struct viola_file *file, const struct viola_request *request);
    int (*info)(struct viola_file *file, struct viola_file_info *info, struct error *error);
    int (*grow)(struct viola_file *file, uint64_t size, struct error *error);
    void (*close)(struct viola_file *file);
    struct file_state (*examine)(struct viola_file *file); /* never waits; may be NULL */
};

/* Memory that survives the process, but not a power cut. */
struct shared_file {
    const char *name;
    void *memory;
    size_t size;
    bool is_secret; /* it holds plain text from above a cipher, and must not lie on a disk */
};

struct disk_ends {
    uint64_t size;
    void *first, *last;
    size_t first_length, last_length;
    const char *own_type; /* a signature to pass over, by libblkid's name; or NULL */
};

/* A file's mtime and ctime in nanoseconds, or zeroes if they would not show a write. */
struct file_times {
    uint64_t modified, changed;
};

struct host {
    uint64_t boot;       /* differs after a power cut */
    uint64_t run_dir_id; /* tells this daemon from others of the host */
    uint64_t (*now)(void);
    uint64_t (*wall_time)(void);
    uint64_t (*random)(void);
    /* Starts queued I/O and wakes the fibers whose I/O has ended, waiting up to `timeout` for
     * one. */
    void (*poll)(uint64_t timeout);
    void (*offload)(void (*work)(void *context), void *context);

    int (*wait_fd)(int fd, int events, uint64_t deadline); /* NULL in a simulation */
    struct backing (*backing_of)(const char *path);
    struct file_times (*times_of)(const char *path); /* NULL if no other program can write */
    uint64_t (*attachment_of)(const char *path);     /* differs for each device of this boot */
    int (*create_file)(const char *path, uint64_t size, struct error *error);
    int (*open_file)(const struct file_options *options, struct viola_file **file,
                     struct error *error);
    /* A RAM file outlasts its handles, until it is dropped. */
    int (*open_ram)(const char *name, uint64_t size, struct viola_file **file, struct error *error);
    void (*drop_ram)(const char *name);

    /* The free bytes of an image's file system. False for anything but an image. May be NULL. */
    bool (*room_for_image)(const char *path, uint64_t *bytes);

    /* Keeps the other processes of the host from locking the key, or fails with -EBUSY at the
     * deadline. One process may lock a key many times. NULL in a simulation. */
    int (*lock)(uint64_t key, uint64_t deadline, struct error *error);
    void (*unlock)(uint64_t key);

    /* With a size, creates the file anew, zeroed. Without a size, finds the existing file, or
     * returns -ENOENT and no error text. */
    int (*map_shared)(struct shared_file *shared, struct error *error);
    void (*unmap_shared)(struct shared_file *shared, bool removes);

    /* Notes are short texts that this host keeps durably. load_note() returns NULL for an absent
     * note, and the cause for an unreadable note. The caller frees the result. A name with a '+' is
     * about disks, not nodes. */
    char *(*load_note)(const char *name);
    int (*save_note)(const char *name, const char *text, struct error *error);

    /* Fails if users other than its owner have access to the file. NULL in a simulation. */
    int (*check_key_file)(const char *path, struct error *error);

    /* Keeps a secret until the daemon stops or the power fails. A length of zero removes the
     * secret. */
    void (*keep_secret)(const char *name, const void *bytes, size_t length);
    size_t (*recall_secret)(const char *name, void *bytes, size_t room);

    /* Says what other software has left on a disk, as in "a file system (ext4)", if anything. */
    bool (*name_signature)(const struct disk_ends *ends, struct error *name);
};

extern const struct host *host;
