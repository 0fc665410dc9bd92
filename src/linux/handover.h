/*
 * handover.h: descriptors, bytes and a manifest that describes them, from one process to the next.
 *
 * The manifest and the bytes travel in a memfd. The manifest names descriptors by inode, because
 * systemd renumbers them. One release hands over to the next, so members may be added to the
 * manifest but never changed.
 */
#pragma once

#include <stdio.h>

#include "base/json.h"

struct handover {
    json_t *manifest; /* NULL if nothing was handed over */
    int *fds;         /* to pass on */
    size_t fd_count;
    json_t *inherited; /* numbers by name, of the descriptors not yet taken */
    FILE *stream;
    char *bytes;
    size_t byte_count;
    int manifest_fd;
};

void handover_create(struct handover *handover);

/* Adds a descriptor, which stays the caller's, and returns its name for the manifest. */
json_t *handover_add_fd(struct handover *handover, int fd);

/* Writes the memfd, and adds it to `fds`. */
int handover_seal(struct handover *handover, struct error *error);

/* Looks among the open descriptors for a manifest. Call it before opening anything. */
void handover_receive(struct handover *handover);

/* The descriptor that a member names, now the caller's, or -1 if it did not arrive. */
int handover_take_fd(struct handover *handover, const json_t *object, const char *key);

/* A copy of the bytes of a member [start, end], or NULL if there are none. */
char *handover_take_bytes(const struct handover *handover, const json_t *object, const char *key,
                          size_t *length);

/* Closes what was received and not taken. */
void handover_free(struct handover *handover);

/* ram.c: pass the RAM disks on to the next process, and take them from the previous process. */
void ram_save(struct handover *handover);
void ram_adopt_all(struct handover *handover);

/* Drops the RAM disks whose names are not wanted. May wait. */
void ram_prune(bool (*is_wanted)(const char *name));
