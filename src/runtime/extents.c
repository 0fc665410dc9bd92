/* extents.c: collecting extents, with equal neighbours merged. */
#include "runtime/extents.h"

#include "base/util.h"

bool viola_extent_add(const struct viola_request *request, uint64_t length, uint32_t flags)
{
    struct extents *extents = request->data;

    length = min_u64(length, extents->limit - extents->covered);
    if (length && !extents->is_full) {
        if (extents->count && extents->items[extents->count - 1].flags == flags)
            extents->items[extents->count - 1].length += length;
        else if (extents->count < extents->capacity)
            extents->items[extents->count++] = (struct extent){length, flags};
        else
            extents->is_full = true;
        extents->covered += extents->is_full ? 0 : length;
    }
    return !extents->is_full && extents->covered < extents->limit;
}
