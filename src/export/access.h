/* access.h: what a client may do with an export, and which line of the config says so. */
#pragma once

#include "export/route.h"

enum access {
    ACCESS_NONE,
    ACCESS_READ,
    ACCESS_WRITE,
};

/* What a front end has found out about the other end of a connection. */
struct client {
    struct peer peer;
    const char *identity; /* "cert:NAME" or "psk:NAME" if TLS has proved one, or else empty */
    /* A certificate can have more names than `identity` shows. Both members may be NULL. */
    const void *certificate;
    bool (*has_name)(const void *certificate, const char *name);
};

struct verdict {
    enum access access;
    const struct export_config *export; /* the export that decided: this one, or a limit */
    const struct rule *rule;            /* the line that admits the client, or NULL */
};

/* `volume` is NULL unless the route is a wildcard. */
struct verdict access_judge(const struct route *route, const struct served *volume,
                            const struct client *client);

/* Like access_judge(), for an export of the running graph. */
struct verdict access_judge_export(const struct graph *graph, const struct export *export,
                                   const struct client *client);

/* Describes the client for the log, as in "cert:db at 10.0.0.7". */
struct error client_describe(const struct client *client);

/* Why the client is refused, and which line would admit it. For the log, not for the client. */
struct error access_explain(const struct graph *graph, const struct export *export,
                            const struct client *client);

/* audit.c: who can read and write each export, for `violactl access`. */

/* Lists an entry for each export, or only for the export or volume named `only`. A wildcard has one
 * entry for each group of volumes with the same rules. `listeners` is a list of texts that start
 * with "unix:" or "tcp:". */
json_t *audit_exports(const struct graph *graph, const json_t *listeners, const char *only);

/* Gives "FILE:LINE". */
json_t *audit_origin(struct origin origin);
