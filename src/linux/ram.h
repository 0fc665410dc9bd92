/* ram.h: the files behind RAM disks, by node name. */
#pragma once

#include "base/list.h"

struct ram_file {
    struct link link;
    const char *name;
    int fd;
};

extern struct list ram_files;

/* Takes over the descriptor. */
struct ram_file *ram_adopt(const char *name, int fd);
