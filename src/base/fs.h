/* fs.h: small blocking file operations. Returned strings are the caller's to free. */
#pragma once

#include <dirent.h>
#include <unistd.h>

#include "base/error.h"

/* See CLEANUP(). */
#define AUTO_CLOSE CLEANUP(close_if_open)
#define AUTO_CLOSEDIR CLEANUP(closedir_variable)

static inline void close_if_open(const int *fd)
{
    if (*fd >= 0)
        close(*fd);
}

static inline void closedir_variable(DIR **directory)
{
    if (*directory)
        closedir(*directory);
}

int write_all(int fd, const void *data, size_t length);

/* Reads up to `limit` bytes and adds a NUL. A longer file is -EFBIG. */
int read_fd(int fd, size_t limit, char **contents, size_t *length);
int read_file(const char *path, size_t limit, char **contents, size_t *length);

/* A small file without its last newline, such as a sysfs attribute, or NULL. */
char *read_attribute(const char *path_format, ...) PRINTF(1);

/* Replaces a file atomically. With `is_durable`, a power cut too leaves the old or new contents. */
int replace_file(const char *path, const char *contents, bool is_durable, struct error *error);

/* Makes a file's name durable. */
int sync_directory_of(const char *path, struct error *error);

/* The kernel's id of this boot, interned. */
const char *boot_id(void);

uint64_t random_token(void);

int make_directories(const char *path, mode_t mode, struct error *error);

char *path_directory(const char *path);

/* `path` as seen from `directory`, or from the working directory if that is NULL. */
char *path_from(const char *directory, const char *path);

/* Where a symbolic link points, by one step. NULL for anything else. */
char *path_follow_link(const char *path);

/* A hash that is the same however an absolute path is spelled, and whether or not it exists. */
uint64_t path_hash(const char *path);

/* This program's file, as it was named at the first call. Not to be freed. */
const char *program_path(void);

/* The path of a helper or folder: beside the program in a build, or in LIBDIR/viola once
 * installed. */
char *program_resource(const char *name);

/* Loads such a helper library, and finds a symbol in it. If that gives NULL, dlerror() says why. */
void *program_module(const char *name, const char *symbol);
