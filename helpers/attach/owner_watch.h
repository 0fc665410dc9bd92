/* owner_watch.h: finds a newer owner at another URI. A frozen or cut-off owner sends no error. */
#pragma once

#include "base/json.h"
#include "server.h"

/* The timeout of a handshake, if there are other URIs to try. */
#define SHORT_HANDSHAKE_SECONDS 2

struct owner_watch;

/* Shuts the connection down once a newer owner is found. Returns NULL outside a cluster. */
struct owner_watch *owner_watch_start(const json_t *uris, size_t current,
                                      const struct remote *remote);

/* Returns the index of the URI to try next. `watch` may be NULL. Does not wait. */
size_t owner_watch_end(struct owner_watch *watch, size_t otherwise);
