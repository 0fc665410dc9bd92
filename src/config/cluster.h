/* cluster.h: the [cluster] section, and the part of a config that a cluster shares. */
#pragma once

#include "config/params.h"

#define MOST_ENDPOINTS 9

struct cluster_settings {
    const char *name; /* NULL outside a cluster */
    const char *etcd, *host, *tls_dir, *fence_command;
    uint64_t lease;
    bool allow_http;
    const char *endpoints[MOST_ENDPOINTS];
    size_t endpoint_count;
};

int cluster_parse(struct cluster_settings *cluster, const struct section *section,
                  struct error *error);

/* [daemon] and [cluster] are each host's own. */
bool section_is_local(const struct section *section);

/* The sources of a parsed document, with only the lines of its local or its shared sections left
 * in their places. */
json_t *document_save_part(const struct document *document, bool is_local);

/* Comments, files and the order of sections do not count. Zero if nothing is shared. */
uint64_t document_shared_hash(const struct document *document);
