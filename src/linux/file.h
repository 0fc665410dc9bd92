/* file.h: real devices, images and RAM files. */
#pragma once

#include "linux/driver.h"

/*
 * O_DIRECT cannot reach the last bytes of an image of uneven size. From `tail_start` on, such an
 * image goes through the page cache instead, in whole pages so that the two paths never share one.
 */
struct linux_file {
    struct viola_file base;
    const char *path;
    int fd;      /* holds the lock */
    int tail_fd; /* buffered; -1 unless this is a direct image */
    uint64_t tail_start;
    struct viola_file_info info;
    bool is_ram, had_name;
    /* These detect a file that has shrunk: the largest size that was reported, the bytes that are
     * still good, and how many writes had ended when the size was last checked. */
    uint64_t full_size, intact_size;
    uint64_t writes_begun, writes_ended, writes_checked;
    unsigned threads_in_use;
    struct wait_queue thread_freed;
};

int file_create(const char *path, uint64_t size, struct error *error);
int file_open(const struct file_options *options, struct viola_file **result, struct error *error);
bool file_room(const char *path, uint64_t *bytes);
int file_io(struct viola_file *base, const struct viola_request *request);
struct file_state file_examine(struct viola_file *base);

/* file_lock.c. Blocks, and returns a descriptor. -EWOULDBLOCK means that the holder may be a dying
 * process, and is worth waiting for. */
int file_open_locked(const struct file_options *options, bool is_device, struct error *error);

/* host_lock.c */
int host_lock(uint64_t key, uint64_t deadline, struct error *error);
void host_unlock(uint64_t key);

/* Takes over an open descriptor. */
struct linux_file *file_adopt(int fd, const char *path);

int ram_open(const char *name, uint64_t size, struct viola_file **result, struct error *error);
void ram_drop(const char *name);

/* file_times.c */
struct backing file_backing_of(const char *path);
struct file_times file_times_of(const char *path);
uint64_t file_attachment_of(const char *path);
