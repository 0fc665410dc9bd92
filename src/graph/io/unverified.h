/* unverified.h: the engine's side of viola/unverified.h. */
#pragma once

#include <viola/request.h>

#include "base/util.h"
#include "runtime/wait.h"

/* A summary of a node's list. The list itself is in the store. */
struct unverified {
    uint64_t blocks;
    struct span around; /* blocks that could not be stored in the list */
    struct mutex changing;
};

/* A parent's question travels as a prefetch with one of these flags, so that it passes windows,
 * guards and timeouts like any request. The engine answers it, and no layer sees it. */
#define REQUEST_FINDS_UNVERIFIED (UINT32_C(1) << 30)
#define REQUEST_VOUCHES (UINT32_C(1) << 31)

static inline bool request_is_about_unverified(const struct viola_request *request)
{
    return request->flags & (REQUEST_FINDS_UNVERIFIED | REQUEST_VOUCHES);
}

/* Returns 1 if it finds a listed block. May wait. */
int node_answer_about_unverified(struct viola_node *node, const struct viola_request *request);
bool node_has_unverified(const struct viola_node *node);

/* Whether a child is still going over its doubt, and so may list more. */
bool child_is_settling(const struct viola_child *child);

/* Unlists the parts of a child that hold its parent's store, which checks itself. May wait. */
int child_vouch_for_store(struct viola_child *child);
