/* owner_watch.h: notices a later owner at another URI, since one that is frozen or cut off says
 * nothing.
 */
#pragma once

#include "base/json.h"
#include "server.h"

/* For each handshake, where there are other URIs to try. */
#define BRISK_SECONDS 2

struct owner_watch;

/* Once it finds one, it shuts the connection down. NULL where there is nothing to look for. */
struct owner_watch *owner_watch_start(const json_t *uris, size_t current,
                                      const struct remote *remote);

/* Takes NULL too, and does not wait. Gives the index of the URI to try next. */
size_t owner_watch_end(struct owner_watch *owner_watch, size_t otherwise);
