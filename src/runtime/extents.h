/* extents.h: the list that an extents request fills; the request's `data` points to it. */
#pragma once

#include <viola/request.h>

struct extent {
    uint64_t length;
    uint32_t flags;
};

struct extents {
    struct extent *items;
    size_t count, capacity;
    uint64_t covered; /* bytes described so far */
    uint64_t limit;   /* where the innermost request ends; nothing past it is taken */
    bool is_full;
};
